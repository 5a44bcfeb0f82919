import type { FastifyReply } from 'fastify'

/** Removes a response header wherever it was set. Early releases of Fastify 5 leave it on the raw response. */
export function dropHeader(reply: FastifyReply, name: string): void {
  const { raw } = reply.removeHeader(name)
  if (!raw.headersSent && raw.hasHeader(name)) raw.removeHeader(name)
}

import { once } from 'node:events'
import http from 'node:http'
import http2 from 'node:http2'
import Fastify from 'fastify'

export const PROTOCOLS = ['HTTP/1.1', 'HTTP/2']

/**
 * An app on loopback. `open(path, options)` starts a request and gives its body stream, `leave()` and `response`, which
 * resolves with `{ status, headers, text, isWhole }` when the exchange is over, however it ended. `send` has no body.
 */
export function serve(protocol, options = {}) {
  const app = Fastify({ http2: protocol === 'HTTP/2', forceCloseConnections: true, ...options })
  const connections = []
  let listening

  async function open(path, { method = 'GET', headers = {} } = {}) {
    const origin = await (listening ??= app.listen({ host: '127.0.0.1', port: 0 }))
    const exchange = (protocol === 'HTTP/2' ? openStream : openRequest)(origin, path, method, headers)
    connections.push(exchange)
    return exchange
  }
  async function send(path, options) {
    const { body, response } = await open(path, options)
    body.end(options?.body)
    return response
  }
  async function close() {
    for (const { leave } of connections) leave()
    await app.close()
  }
  return { app, open, send, close }
}

function openRequest(origin, path, method, headers) {
  const body = http.request(origin + path, { method, headers, agent: new http.Agent({ keepAlive: true }) })
  const response = new Promise((resolve) => {
    body.on('error', () => body.res ?? resolve({ isWhole: false }))
    body.on('response', (message) => {
      let text = ''
      message.on('data', (chunk) => (text += chunk)).on('error', () => {})
      const { statusCode: status, statusMessage, headers } = message
      message.on('close', () => resolve({ status, statusMessage, headers, text, isWhole: message.complete }))
    })
  })
  const closed = once(body, 'socket').then(([socket]) => new Promise((resolve) => socket.once('close', resolve)))
  return { body, response, closed, leave: () => body.agent.destroy() }
}

function openStream(origin, path, method, headers) {
  const session = http2.connect(origin).on('error', () => {})
  const body = session.request({ ':path': path, ':method': method, ...headers }, { endStream: false })
  const closed = new Promise((resolve) => body.once('close', resolve))
  const result = { text: '' }
  body.on('response', (headers) => Object.assign(result, { status: headers[':status'], headers }))
  body.on('data', (chunk) => (result.text += chunk)).on('error', () => {})
  const response = closed.then(() => ({ ...result, isWhole: result.status !== undefined && !body.rstCode }))
  return { body, response, closed, leave: () => session.destroy() }
}

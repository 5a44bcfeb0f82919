import type { FastifyInstance } from 'fastify'
import { isThenable } from '../../lib/common/maybe-promise.js'

/** A plugin, a hook or a parser. */
export type Callable = (this: unknown, ...parts: unknown[]) => unknown

const SKIP_OVERRIDE = Symbol.for('skip-override')

/** The plugin itself, or a module's default export. */
export function pluginIn(source: unknown): Callable | undefined {
  const plugin = typeof source === 'function' ? source : (source as { default?: unknown } | undefined)?.default
  return typeof plugin === 'function' ? (plugin as Callable) : undefined
}

/** Whether Fastify gives the plugin the scope that registers it, and not one of its own. */
export function isShared(plugin: Callable): boolean {
  return Boolean(Reflect.get(plugin, SKIP_OVERRIDE))
}

/**
 * The same plugin, handed another instance. A proxy keeps all that Fastify checks: name, version, dependencies, arity.
 * What is no plugin is left for Fastify to refuse.
 */
export function redirect(
  source: unknown,
  instanceFor: (scope: FastifyInstance) => FastifyInstance,
  alwaysShared: boolean,
): unknown {
  if (isThenable(source)) {
    const module = Promise.resolve(source).then((loaded) => ({ default: redirect(loaded, instanceFor, alwaysShared) }))
    // Fastify looks at it only when its turn comes.
    module.catch(() => undefined)
    return module
  }
  const plugin = pluginIn(source)
  if (plugin === undefined) return source
  return new Proxy(plugin, {
    apply: (_, self, [scope, ...rest]) => plugin.call(self, instanceFor(scope as FastifyInstance), ...rest),
    get: (_, key): unknown => (alwaysShared && key === SKIP_OVERRIDE) || Reflect.get(plugin, key),
  })
}

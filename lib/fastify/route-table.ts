import type { FastifyInstance, FastifyRequest } from 'fastify'
import { endOfGroup, parseRoute } from '../http/route-shape.js'
import { routerRules } from './router.js'

// `onRoute` misses every route declared before a plugin has loaded. `printRoutes()` is Fastify's only public view of
// them, so this module reads its tree. Whoever uses the table must do the safe thing for a route that is not in it.

/** One method of one route, as the router holds it: lower case if it ignores case, an optional parameter as two. */
export interface ListedRoute {
  readonly method: string
  /** Where routes share a parameter's place under different names, one of those names. */
  readonly url: string
  /** The route's constraints as JSON, if it has any. */
  readonly constraints: string | undefined
  /** The hooks that run before the handler, in order. */
  readonly hookNames: readonly string[]
  readonly lastPreHandler: string | undefined
  readonly hasSerializationHook: boolean
  /** Whether it has an `onSend` hook beside this package's, and the one with which Fastify empties a HEAD response. */
  readonly hasForeignSendHook: boolean
  readonly hasDefaultErrorHandler: boolean
}

export interface RouteTable {
  readonly routes: readonly ListedRoute[]
  /** False if part of Fastify's listing could not be read. */
  readonly isComplete: boolean
}

const REQUEST_HOOKS = ['onRequest', 'preParsing', 'preValidation', 'preHandler']
const KNOWN_SEND_HOOKS = ['runSendPhases', 'headRouteOnSendHandler']
const NODE_LINE = /^((?:│ {3}| {4})*)[├└]── (.*)$/
const ROUTE_SUFFIX = /^(.*) \([A-Z-]+\)(?: (\{.*\}))?$/
const META_LINE = /^[│ ]*• \((\w+)\) (\[.*\]|".*")$/
const MAX_READINGS = 16

interface IndexedTable extends RouteTable {
  readonly bySignature: Map<string, ListedRoute[]>
}

const tables = new WeakMap<object, IndexedTable>()
const routesByConfig = new WeakMap<object, Record<string, readonly ListedRoute[]>>()

/** Every route of an app that is ready. */
export function routeTable(app: FastifyInstance): RouteTable {
  return indexedTable(app)
}

/** Whether any route shows a hook. None does until every plugin has loaded, just before the `onReady` hooks. */
export function hasListedHooks(app: FastifyInstance): boolean {
  return app.supportedMethods.some((method) => app.printRoutes({ method, includeMeta: REQUEST_HOOKS }).includes('• ('))
}

/** The listed routes that the request's route may be: several where only a constraint tells them apart. */
export function routesOfRequest(request: FastifyRequest): readonly ListedRoute[] {
  const { method, server } = request
  const { config, url } = request.routeOptions
  let byMethod = routesByConfig.get(config)
  if (byMethod === undefined) routesByConfig.set(config, (byMethod = {}))
  return (byMethod[method] ??= lookUp(server, method, url))
}

export function isListed(app: FastifyInstance, method: string, url: string): boolean {
  return lookUp(app, method, url).length > 0
}

function lookUp(app: FastifyInstance, method: string, url: string | undefined): ListedRoute[] {
  if (url === undefined) return []
  const { bySignature, isComplete } = indexedTable(app)
  const found = signatures(app, method, url).map((signature) => bySignature.get(signature) ?? [])
  return isComplete && found.every((routes) => routes.length > 0) ? found.flat() : []
}

function signatures(app: FastifyInstance, method: string, url: string): string[] {
  return parseRoute(url, routerRules(app)).variants.map(({ signature }) => `${method} ${signature}`)
}

function indexedTable(app: FastifyInstance): IndexedTable {
  let table = tables.get(app.server)
  if (table !== undefined) return table
  const trees = app.supportedMethods.map((method) => {
    const options = { method, includeMeta: [...REQUEST_HOOKS, 'preSerialization', 'onSend', 'errorHandler'] }
    return readTree(app, method, app.printRoutes(options))
  })
  const routes = trees.flatMap((tree) => tree.routes)
  table = { routes, isComplete: trees.every((tree) => tree.isComplete), bySignature: new Map() }
  for (const route of routes) {
    const [signature = ''] = signatures(app, route.method, route.url)
    table.bySignature.set(signature, [...(table.bySignature.get(signature) ?? []), route])
  }
  tables.set(app.server, table)
  return table
}

function readTree(app: FastifyInstance, method: string, tree: string): RouteTable {
  const found: { url: string; constraints: string | undefined; meta: Record<string, unknown> }[] = []
  const ancestors: string[] = []
  let isComplete = true

  for (const line of tree.replace(/\n$/, '').split('\n')) {
    if (line === '(empty tree)') continue
    const meta = META_LINE.exec(line)
    const last = found.at(-1)
    if (meta !== null && last !== undefined) {
      last.meta[meta[1]!] = JSON.parse(meta[2]!)
      continue
    }
    // A line that is neither a node nor meta is one more route on the node above, with other constraints.
    const node = NODE_LINE.exec(line)
    const route = ROUTE_SUFFIX.exec(node?.[2] ?? line)
    if (node !== null) ancestors.splice(node[1]!.length / 4, Infinity, route?.[1] ?? node[2]!)
    // A line break in a pattern can leave any text at the start of a line.
    if (node === null && (route?.[2] ?? last?.constraints) === undefined) isComplete = false
    if (route !== null) found.push({ url: toUrl(app, method, ancestors, route[2]), constraints: route[2], meta: {} })
    else if (node === null) isComplete = false
  }
  // Every route has an error handler, so a listing without one has had its hooks taken out too.
  isComplete &&= found.every(({ url, meta }) => /^[/*]/.test(url) && 'errorHandler' in meta)
  isComplete &&= new Set(found.map(({ url, constraints }) => `${url} ${constraints}`)).size === found.length
  return { isComplete, routes: found.map(({ meta, ...route }) => ({ method, ...route, ...readMeta(meta) })) }
}

/** The tree prints a parameter and a literal colon (`/jobs::cancel`) alike, so the router is asked which it has. */
function toUrl(app: FastifyInstance, method: string, labels: readonly string[], constraints = '{}'): string {
  let urls = ['']
  for (const label of labels) {
    const text = label === '(empty root node)' ? '' : label.replaceAll(':', '::').replaceAll('%25', '%')
    const parameter = /^:[^:/][^/]*$|^:[^/]*\(/.test(label) ? firstName(label) : undefined
    const readings = parameter === undefined ? [text] : [parameter, text]
    urls = urls.slice(0, MAX_READINGS).flatMap((url) => readings.map((reading) => url + reading))
  }
  const isRouted = (url: string): boolean => {
    try {
      return app.hasRoute({ method, url, constraints: JSON.parse(constraints) })
    } catch {
      // The wrong reading need not be a valid pattern.
      return false
    }
  }
  return (urls.length > 1 ? urls.findLast(isRouted) : undefined) ?? urls[0]!
}

/** A place that several routes share is labelled `:id|:name`, and a regex may hold the same two characters. */
function firstName(label: string): string {
  for (let index = 0; index < label.length; index++) {
    if (label[index] === '(') index = endOfGroup(label, index) - 1
    else if (label.startsWith('|:', index)) return label.slice(0, index)
  }
  return label
}

function readMeta(meta: Record<string, unknown>): Omit<ListedRoute, 'method' | 'url' | 'constraints'> {
  const namesOf = (hook: string): string[] => ((meta[hook] ?? []) as string[]).map((name) => name.replace(/\(\)$/, ''))
  return {
    hookNames: REQUEST_HOOKS.flatMap(namesOf),
    lastPreHandler: namesOf('preHandler').at(-1),
    hasSerializationHook: namesOf('preSerialization').length > 0,
    hasForeignSendHook: namesOf('onSend').some((name) => !KNOWN_SEND_HOOKS.includes(name)),
    hasDefaultErrorHandler: meta.errorHandler === 'defaultErrorHandler()',
  }
}

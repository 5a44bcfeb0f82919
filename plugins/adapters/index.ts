export { fromConnect, type ConnectMiddleware, type FromConnectOptions } from './from-connect.js'
export { fromPlugin, type PluginSource } from './from-plugin.js'

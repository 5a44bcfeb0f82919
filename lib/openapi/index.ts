export { withSecurity } from './with-security.js'

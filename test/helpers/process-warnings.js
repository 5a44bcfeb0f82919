import { setImmediate as tick } from 'node:timers/promises'

/** Collects the process warnings of one code until the test ends. Gives `messages()`, which waits for those under way. */
export function collectWarnings(t, code) {
  const messages = []
  const listener = (warning) => warning.code === code && messages.push(warning.message)
  process.on('warning', listener)
  t.teardown(() => void process.off('warning', listener))
  return () => tick().then(() => [...messages])
}

/** Sets a key that a user chose, whatever it is, at a cost that does not depend on its text. */
export function setOwn<T>(record: Record<string, T>, key: string, value: T): void {
  const first = key.charCodeAt(0)
  if ((first < 0x30 || first > 0x39) && key !== '__proto__') return void (record[key] = value)
  // Given the key '1000', V8 makes room for a thousand values, unless the property starts out read-only.
  Object.defineProperty(record, key, { value, enumerable: true, configurable: true })
  Object.defineProperty(record, key, { writable: true })
}

/** A plain object with the keys in order. A key for which `valueOf` gives nothing is left out. */
export function sortedRecord<T>(keys: Iterable<string>, valueOf: (key: string) => T | undefined): Record<string, T> {
  // Without a prototype it starts as a hash table. Otherwise V8 would make a class for each of a million keys.
  const record = Object.create(null) as Record<string, T>
  for (const key of [...keys].sort()) {
    const value = valueOf(key)
    if (value !== undefined) setOwn(record, key, value)
  }
  return Object.setPrototypeOf(record, Object.prototype) as Record<string, T>
}

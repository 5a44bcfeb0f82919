import {
  createPrivateKey,
  createPublicKey,
  ECDH,
  type JsonWebKey,
  type JsonWebKeyInput,
  type KeyObject,
} from 'node:crypto'

const ARMOUR = /-{4,}\s*(?:BEGIN|END)\s[^-]*-{4,}/
const LABELS = ['PRIVATE KEY', 'RSA PRIVATE KEY', 'EC PRIVATE KEY', 'PUBLIC KEY', 'RSA PUBLIC KEY', 'CERTIFICATE']
const DER_SEQUENCE = 0x30
/** Key sets, OpenSSH's lines and .NET's XML. */
const OTHER_PUBLIC_FORMS = /\bkty\W+(?:RSA|EC|OKP)\b|AAAA(?:B3NzaC1|C3NzaC1|E2VjZHNh)|<Modulus>/
const CURVES_BY_POINT_LENGTH: Record<number, string> = { 65: 'prime256v1', 97: 'secp384r1', 133: 'secp521r1' }

/** What a piece of configuration holds, however a console, shell or editor has wrapped it. */
export interface KeyText {
  readonly keys: readonly KeyObject[]
  readonly isEncrypted: boolean
  /** Whether it holds a public key in a form that is recognised, but not read. */
  readonly hasOtherPublicForm: boolean
}

export function readKeyText(bytes: Buffer): KeyText {
  // Two deep, for a PEM that was itself encoded.
  const layers = unwrap(bytes, 2)
  const texts = layers.map(toText)
  return {
    keys: layers.flatMap((layer) => (layer[0] === DER_SEQUENCE ? fromDer(layer) : fromJwk(toText(layer))) ?? []),
    isEncrypted: texts.some((text) => text.includes('ENCRYPTED')),
    hasOtherPublicForm: texts.some((text) => OTHER_PUBLIC_FORMS.test(text)) || layers.some(isCurvePoint),
  }
}

/** The bytes, and what each part between PEM lines decodes to. */
function unwrap(bytes: Buffer, depth: number): Buffer[] {
  if (depth === 0 || bytes.length === 0) return [bytes]
  const parts = toText(bytes).split(ARMOUR)
  return [bytes, ...parts.flatMap((part) => unwrap(decode(part), depth - 1))]
}

/** Dropping NULs makes the ASCII in UTF-16 readable. Line breaks may be escaped, more than once. */
function toText(bytes: Buffer): string {
  return bytes
    .toString('latin1')
    .replaceAll('\0', '')
    .replace(/\\+[nrt]/g, '\n')
}

function decode(text: string): Buffer {
  const digits = text.replace(/[^\w+/-]/g, '')
  return /^(?:0x)?[\da-f]+$/i.test(digits)
    ? Buffer.from(digits.replace('0x', ''), 'hex')
    : Buffer.from(digits, 'base64')
}

function fromDer(der: Buffer): KeyObject | undefined {
  const body = der.toString('base64').replace(/.{64}(?=.)/g, '$&\n')
  for (const label of LABELS) {
    const key = open(`-----BEGIN ${label}-----\n${body}\n-----END ${label}-----\n`, label.includes('PRIVATE'))
    if (key !== undefined) return key
  }
  return undefined
}

function fromJwk(text: string): KeyObject | undefined {
  try {
    const key = JSON.parse(text.slice(text.indexOf('{'), text.lastIndexOf('}') + 1)) as JsonWebKey
    return open({ key, format: 'jwk' }, key.d !== undefined)
  } catch {
    return undefined
  }
}

function isCurvePoint(bytes: Buffer): boolean {
  const curve = CURVES_BY_POINT_LENGTH[bytes.length]
  try {
    return curve !== undefined && ECDH.convertKey(bytes, curve).length > 0
  } catch {
    return false
  }
}

function open(input: string | JsonWebKeyInput, isPrivate: boolean): KeyObject | undefined {
  try {
    return isPrivate ? createPrivateKey(input) : createPublicKey(input)
  } catch {
    return undefined
  }
}

import { createHook } from 'node:async_hooks'
import { createHmac, generateKeyPairSync } from 'node:crypto'
import fc from 'fast-check'
import { compactVerify } from 'jose'
import t from 'tap'
import { auth, Chain } from 'fastify-ginx'
import { createApp } from '../../helpers/http.js'
import { createService, outcome, SECRET, sign, START } from '../../helpers/tokens.js'

const secret = { privateKey: Buffer.from(SECRET), publicKey: Buffer.from(SECRET) }
const rsa = generateKeyPairSync('rsa', { modulusLength: 2048 })
const curve = (namedCurve) => generateKeyPairSync('ec', { namedCurve })
const ed = generateKeyPairSync('ed25519')
const PAIRS = {
  ...{ HS256: secret, HS384: secret, HS512: secret, RS256: rsa, RS384: rsa, RS512: rsa },
  ...{ PS256: rsa, PS384: rsa, PS512: rsa, EdDSA: ed, Ed25519: ed },
  ...{ ES256: curve('P-256'), ES384: curve('P-384'), ES512: curve('P-521') },
}

/** A service that has seen the header of the tokens from `issue`. */
async function warmService(t, alg, options) {
  const { privateKey, publicKey } = PAIRS[alg]
  const key = alg.startsWith('HS') ? { secret: SECRET } : { publicKey }
  const { jwt } = createService(t, { keys: [{ alg, ...key }], ...options })
  const issue = (claims) => sign(claims, { alg }, privateKey)
  await jwt.validateToken(await issue({ jti: 'first' }))
  return { jwt, issue }
}

const passes = (promise) => outcome(promise).then((result) => result === 'ok')
const isCanonical = (text) => Buffer.from(text, 'base64url').toString('base64url') === text

const mutation = fc.oneof(
  fc.constant((raw) => raw),
  fc.tuple(fc.nat(), fc.nat(2), fc.string({ maxLength: 2, unit: fc.constantFrom(...'AQgw_-.=+ é') })).map(
    ([at, cut, text]) =>
      (raw) =>
        raw.slice(0, at % raw.length) + text + raw.slice((at % raw.length) + cut),
  ),
  fc.tuple(fc.nat(), fc.constantFrom('flip', 'cut', 'pad', 'append', 'zero')).map(([at, kind]) => (raw) => {
    const dot = raw.lastIndexOf('.') + 1
    const bytes = Buffer.from(raw.slice(dot), 'base64url')
    const changed = {
      flip: () => ((bytes[at % bytes.length] ^= 1 << (at % 8)), bytes),
      cut: () => bytes.subarray(0, at % bytes.length),
      pad: () => Buffer.concat([Buffer.alloc(1), bytes]),
      append: () => Buffer.concat([bytes, Buffer.alloc(1)]),
      zero: () => bytes.fill(0),
    }[kind]()
    return raw.slice(0, dot) + changed.toString('base64url')
  }),
  fc.constant((raw, other) => raw.replace(/\..*\./, /\..*\./.exec(other)[0])),
)

t.test('over mutated tokens, the verdict is that of jose', async (t) => {
  for (const [alg, { publicKey }] of Object.entries(PAIRS)) {
    const { jwt, issue } = await warmService(t, alg)
    const tokens = await Promise.all([0, 1, 2, 3].map((length) => issue({ jti: 'x'.repeat(length + 1) })))
    const verdicts = new Set()
    async function agrees(index, mutate) {
      const raw = mutate(tokens[index], tokens[index + 1])
      // jose also takes other spellings of a good signature, which would give one token several texts.
      const expected = (await passes(compactVerify(raw, publicKey))) && isCanonical(raw.split('.')[2])
      verdicts.add(expected)
      return (await outcome(jwt.validateToken(raw))) === (expected ? 'ok' : 'INVALID')
    }
    const numRuns = ['ES384', 'ES512'].includes(alg) ? 20 : 150
    await fc.assert(fc.asyncProperty(fc.nat(2), mutation, agrees), { seed: 7, numRuns })
    t.equal(verdicts.size, 2, alg)
  }
})

t.test('over odd headers and payloads that are well signed, a known header changes no verdict', async (t) => {
  const encode = (value) => Buffer.from(JSON.stringify(value)).toString('base64url')
  const headers = [
    {},
    { typ: 'ID' },
    { crit: ['x'], x: 1 },
    { crit: ['b64'], b64: false },
    { crit: ['b64'], b64: true },
  ]
  const payloads = ['', 'a', 'ab'].flatMap((jti) => {
    const text = encode({ sub: 'ann', exp: START + 60, jti })
    return [text, `${text}A`, `${text}IA`, `77u_${text}`, `_w${text}`]
  })
  const warm = createService(t).jwt
  const verdicts = new Set()
  for (const header of headers) {
    for (const payload of payloads) {
      const signed = `${encode({ alg: 'HS256', ...header })}.${payload}`
      const raw = `${signed}.${createHmac('sha256', SECRET).update(signed).digest('base64url')}`
      const verdict = await outcome(warm.validateToken(raw))
      t.equal(verdict, await outcome(createService(t).jwt.validateToken(raw)), raw)
      verdicts.add(verdict)
    }
  }
  t.strictSame([...verdicts], ['ok', 'INVALID'])
})

t.test("a remembered token's signature is no key to other claims", async (t) => {
  const { jwt, issue } = await warmService(t, 'HS256')
  const [good, admin] = await Promise.all([issue({ roles: ['guest'] }), issue({ roles: ['admin'] })])
  await jwt.validateToken(good)
  const forged = admin.slice(0, admin.lastIndexOf('.')) + good.slice(good.lastIndexOf('.'))
  t.equal(await outcome(jwt.validateToken(forged)), 'INVALID')
  t.strictSame((await jwt.validateToken(good)).roles, ['guest'])
})

t.test('keys that share a header all go on verifying, as do more headers than are remembered', async (t) => {
  const secrets = ['a', 'b', 'c'].map((letter) => Buffer.from(letter.repeat(32)))
  const { jwt } = createService(t, { keys: secrets.slice(0, 2).map((secret) => ({ secret })) })
  for (const [jti, index] of [0, 1, 1, 2, 0, 2].entries()) {
    t.equal(await outcome(jwt.validateToken(await sign({ jti }, {}, secrets[index]))), index < 2 ? 'ok' : 'INVALID')
  }
  const tokens = await Promise.all(Array.from({ length: 200 }, (_, nonce) => sign({}, { nonce }, secrets[0])))
  t.ok((await Promise.all(tokens.map((raw) => passes(jwt.validateToken(raw))))).every(Boolean))
})

t.test('a new token needs no promise, unless its curve is slow', async (t) => {
  for (const alg of Object.keys(PAIRS)) {
    const { jwt, issue } = await warmService(t, alg)
    let promises = 0
    const watcher = createHook({ init: (_, type) => void (type === 'PROMISE' && promises++) })
    const chain = new Chain()
      .use((_request, _reply, done) => (watcher.enable(), done()))
      .use(auth({ jwt }))
      .use((_request, _reply, done) => (watcher.disable(), done()))
    const app = createApp(t).register(chain.build())
    app.get('/', async () => 'in')
    const { body } = await app.inject({ url: '/', headers: { authorization: `Bearer ${await issue({ jti: 'new' })}` } })
    t.strictSame([body, promises > 0], ['in', alg === 'ES384' || alg === 'ES512'], alg)
  }
})

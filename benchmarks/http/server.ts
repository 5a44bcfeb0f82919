// One contender in a process of its own: `server.js <contender> <log file> <Redis port>`. It ends when its input does.
import { CONTENDERS, type Contender } from './contenders.js'

const [name, logFile = '', redisPort, publicKey = ''] = process.argv.slice(2)
const app = await CONTENDERS[name as Contender]({ logFile, redisPort: Number(redisPort), publicKey })
console.log(await app.listen({ host: '127.0.0.1', port: 0 }))
process.stdin.resume().on('end', () => void app.close().then(() => process.exit()))

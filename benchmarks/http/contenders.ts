import { smallCrowd, tenfoldCrowd } from './crowded.js'
import { instrumentedStack } from './instrumented.js'
import * as ours from './ours.js'
import * as peers from './peers.js'
import * as stacks from './stacks.js'

export const CONTENDERS = { ...ours, ...stacks, ...peers, instrumentedStack, smallCrowd, tenfoldCrowd }

export type Contender = keyof typeof CONTENDERS

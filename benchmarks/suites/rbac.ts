import { hasRelease } from '../release.js'
import { ratios, summarize } from '../statistics.js'
import { inProcess, type Suite } from '../suite.js'

const times = (...lists: number[][]): string =>
  `${lists.map((list) => summarize(list).median.toFixed(2)).join(' and ')} µs`

export const tenants: Suite = async ({ rounds }) => {
  const { few, many } = await inProcess<Record<'few' | 'many', number[]>>('tenants', rounds, 300)
  const growth = {
    work: 'Time of a check, 100,000 tenants',
    against: '10 tenants',
    result: ratios(many, few),
    target: { atMost: 2 },
    detail: times(many, few),
  }
  if (!hasRelease()) return [growth]
  type Checks = Record<'small' | 'release', number[]>
  const { small, release } = await inProcess<Checks>('permissions', rounds, 300, 'small', 'release')
  return [
    growth,
    {
      work: 'Time of a check, no tenants or denials',
      against: 'the first release',
      result: ratios(small, release),
      target: { atMost: 1.05 },
      detail: times(small, release),
    },
  ]
}

export const policyFile: Suite = async ({ rounds }) => [
  {
    work: 'Reading and loading a million grants',
    against: '',
    unit: ' s',
    result: summarize(await inProcess<number[]>('policy-file', Math.min(rounds, 3))),
    target: { atMost: 5 },
    detail: '22 MB of JSON, in a 512 MB heap',
  },
]

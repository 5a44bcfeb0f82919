import { openFile, type Destination } from './destination.js'
import type { DropReport } from './drop-report.js'
import { cancelAtExit, isExiting, runAtExit, watchExit } from './exit.js'
import { LineBuffer } from './line-buffer.js'
import { countLines, stalled, type Sink, type WriteDone } from './sink.js'

export interface QueueSettings {
  readonly bufferSize: number
  readonly maxQueueBytes: number
  readonly flushInterval: number
  readonly stallTimeout: number
}

interface Waiter {
  /** The value of `#settled` at which its lines have all left. */
  readonly position: number
  readonly resolve: () => void
}

/** Enough to make a run worth while, and little to hold. */
const MAX_UNMADE = 64

/** Carries lines to a sink, one batch at a time. Positions count the bytes accepted since the start. */
export class LogQueue {
  /** Bytes accepted and not yet written or dropped. */
  get size(): number {
    return this.#buffer.size + this.#inFlight
  }

  readonly #settings: QueueSettings
  readonly #drops: DropReport
  readonly #buffer: LineBuffer
  readonly #path: string | undefined
  readonly #unwatchExit = watchExit()
  /** Lines that are still to be made. They come after all those in the buffer. */
  readonly #unmade: (() => string)[] = []
  #sink: Sink
  #inFlight = 0
  #settled = 0
  /** Everything before this position is written without waiting for a full batch. */
  #due = 0
  #reopenAt: number | undefined
  #waiters: Waiter[] = []
  #flushTimer: NodeJS.Timeout | undefined
  #stallTimer: NodeJS.Timeout | undefined
  #isPumping = false
  #closing: Promise<void> | undefined

  constructor({ sink, path }: Destination, drops: DropReport, settings: QueueSettings) {
    this.#sink = sink
    this.#path = path
    this.#drops = drops
    this.#settings = settings
    this.#buffer = new LineBuffer(settings.bufferSize)
  }

  add(line: string | Uint8Array): void {
    this.#makeLines()
    if (this.#closing !== undefined) return this.#drops.add('GINX_LOG_CLOSED', 1)
    if (!this.#buffer.add(line, this.#settings.maxQueueBytes - this.size)) this.#drops.add('GINX_LOG_QUEUE_FULL', 1)
    if (isExiting()) return this.flushSync()
    this.#scheduleFlush()
    if (this.#inFlight === 0 && this.#buffer.hasFullBatch) this.#pump()
  }

  /** Lines cost much less when they are made in a run than one by one between system calls. */
  addLater(make: () => string): void {
    if (this.#unmade.push(make) === MAX_UNMADE || this.#closing !== undefined || isExiting()) this.#makeLines()
    else this.#scheduleFlush()
  }

  async flush(): Promise<void> {
    this.#makeLines()
    await new Promise<void>((resolve) => {
      this.#due = this.#settled + this.size
      this.#waiters.push({ position: this.#due, resolve })
      this.#pump()
      // The one timer that holds the process open: without it, an awaited flush could be cut short by an exit.
      if (this.#waiters.length > 0) this.#stallTimer ??= setTimeout(this.#onStall, this.#settings.stallTimeout)
    })
  }

  readonly flushSync = (): void => {
    this.#makeLines()
    if (this.#isPumping) return
    this.#isPumping = true
    const { stallTimeout } = this.#settings
    let deadline = performance.now() + stallTimeout
    const hasRoom = this.#sink.finishSync(deadline)
    for (let batch; hasRoom && (batch = this.#buffer.take()) !== undefined;) {
      const { length } = batch
      this.#sink.writeSync(batch, deadline, (failure) => {
        if (failure === undefined) deadline = performance.now() + stallTimeout
        this.#account(length, failure)
      })
    }
    this.#isPumping = false
    this.#pump()
    if (isExiting()) this.#drops.send()
  }

  reopen(): Promise<void> {
    this.#makeLines()
    if (this.#path !== undefined && this.#closing === undefined) {
      this.#buffer.endBatch()
      this.#reopenAt = this.#settled + this.size
    }
    return this.flush()
  }

  close(): Promise<void> {
    return (this.#closing ??= this.flush().then(() => {
      for (let lost; (lost = this.#buffer.take()) !== undefined;) this.#account(lost.length, { cause: stalled(), lost })
      this.#reopenAt = undefined
      this.#sink.close()
      this.#pump()
      this.#drops.send()
      this.#unwatchExit()
    }))
  }

  #makeLines(): void {
    if (this.#unmade.length === 0) return
    for (const make of this.#unmade.splice(0)) {
      try {
        this.add(make())
      } catch (error) {
        this.#drops.add('GINX_LOG_WRITE_FAILED', 1, error)
      }
    }
  }

  #scheduleFlush(): void {
    if (this.#flushTimer !== undefined) return
    this.#flushTimer = setTimeout(this.#onInterval, this.#settings.flushInterval).unref()
    runAtExit(this.flushSync)
  }

  readonly #onInterval = (): void => {
    this.#makeLines()
    this.#flushTimer = undefined
    this.#due = this.#settled + this.size
    this.#pump()
  }

  readonly #onStall = (): void => {
    this.#release(Infinity)
  }

  /** A loop rather than recursion, because a sink may finish a batch at once. */
  #pump(): void {
    if (this.#isPumping) return
    this.#isPumping = true
    while (this.#inFlight === 0) {
      if (this.#reopenAt !== undefined && this.#settled >= this.#reopenAt) this.#switchFile()
      const batch = this.#buffer.hasFullBatch || this.#settled < this.#due ? this.#buffer.take() : undefined
      if (batch === undefined) break
      this.#inFlight = batch.length
      this.#sink.write(batch, this.#onWritten)
    }
    this.#isPumping = false
    this.#release(this.#settled)
    if (this.size > 0 || this.#unmade.length > 0) return
    clearTimeout(this.#flushTimer)
    this.#flushTimer = undefined
    cancelAtExit(this.flushSync)
  }

  readonly #onWritten: WriteDone = (failure) => {
    const length = this.#inFlight
    this.#inFlight = 0
    this.#account(length, failure)
    this.#pump()
  }

  #account(length: number, failure: Parameters<WriteDone>[0]): void {
    this.#settled += length
    this.#stallTimer?.refresh()
    if (failure !== undefined) this.#drops.add('GINX_LOG_WRITE_FAILED', countLines(failure.lost), failure.cause)
  }

  #release(position: number): void {
    while (this.#waiters[0] !== undefined && this.#waiters[0].position <= position) this.#waiters.shift()?.resolve()
    if (this.#waiters.length > 0) return
    clearTimeout(this.#stallTimer)
    this.#stallTimer = undefined
  }

  #switchFile(): void {
    this.#reopenAt = undefined
    try {
      const previous = this.#sink
      this.#sink = openFile(this.#path as string)
      previous.close()
    } catch (error) {
      this.#drops.add('GINX_LOG_OPEN_FAILED', 0, (error as Error).cause)
    }
  }
}

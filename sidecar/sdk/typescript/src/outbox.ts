// The sending half of one Attach stream. All that one turn of the event loop produces shares a request.

import type { ClientDuplexStream } from "@grpc/grpc-js";
import type { AttachRequest, AttachResponse, Crash } from "./generated/log.js";
import type { Leases } from "./leases.js";
import type { Proposals } from "./proposals.js";
import type { Reads } from "./reads.js";

/** What the callers have asked for. It outlives any one stream. */
export interface Requests<Result> {
  readonly proposals: Proposals<Result>;
  readonly reads: Reads;
  readonly leases: Leases;
}

const NOTHING: AttachRequest = {
  proposals: [],
  read: 0n,
  claims: [],
  releases: [],
  clockMillis: 0n,
  detach: false,
};

export class Outbox<Result> {
  #scheduled = false;
  #crashed = false;

  constructor(
    private readonly stream: ClientDuplexStream<AttachRequest, AttachResponse>,
    private readonly requests: Requests<Result>,
  ) {
    requests.proposals.rewind();
    requests.leases.rewind();
  }

  /** Sends these parts now, since their order matters, and with them whatever else waits. */
  send(parts: Pick<AttachRequest, "hello" | "follow" | "progress">): void {
    if (!this.#isOpen()) return;
    const { proposals, reads, leases } = this.requests;
    if (parts.follow) reads.rewind();
    this.stream.write({
      ...parts,
      ...leases.takeUnsent(),
      proposals: proposals.takeUnsent(),
      read: reads.takeUnsent(),
      detach: false,
    });
    if (this.#hasUnsent()) this.wake();
  }

  wake(): void {
    if (this.#scheduled) return;
    this.#scheduled = true;
    setImmediate(() => {
      this.#scheduled = false;
      if (this.#hasUnsent()) this.send({});
    });
  }

  detach(): void {
    if (this.#isOpen()) this.stream.end({ ...NOTHING, detach: true });
  }

  /** This is the stream's last request. */
  crash(crash: Crash): void {
    if (this.#isOpen()) this.stream.write({ ...NOTHING, crash });
    this.#crashed = true;
  }

  #isOpen(): boolean {
    return this.stream.writable && !this.#crashed;
  }

  #hasUnsent(): boolean {
    const { proposals, reads, leases } = this.requests;
    return proposals.hasUnsent || reads.hasUnsent || leases.hasUnsent;
  }
}

// Lets this member's waiting workers and its webhook deliverer sleep until their queue may have changed.

export class Wakeups {
  readonly #watchers = new Map<string, Set<() => void>>();

  wake(queue: string): void {
    for (const watcher of this.#watchers.get(queue) ?? []) watcher();
  }

  /** Calls `attempt` now and after each wake-up, until it finds something or the signal is aborted. */
  async until<T>(queue: string, signal: AbortSignal, attempt: () => Promise<T | undefined>) {
    let wake = () => {};
    const watcher = () => wake();
    const watchers = this.#watchers.get(queue) ?? new Set();
    this.#watchers.set(queue, watchers.add(watcher));
    signal.addEventListener("abort", watcher);
    try {
      do {
        // This is set before the attempt, so that a wake-up during the attempt is not missed.
        const woken = new Promise<void>((resolve) => (wake = resolve));
        const found = await attempt();
        if (found !== undefined) return found;
        if (!signal.aborted) await woken;
      } while (!signal.aborted);
      return undefined;
    } finally {
      signal.removeEventListener("abort", watcher);
      watchers.delete(watcher);
      if (watchers.size === 0) this.#watchers.delete(queue);
    }
  }
}

// The origins that webhooks may go to. Without such a list, any client could have a member call any address
// that the pod can reach.

export class Origins {
  readonly #allowed: Set<string>;

  /** `list` is separated by commas, as in "https://a.example,http://b.example:8080". */
  constructor(list: string) {
    const entries = list.split(",").map((entry) => entry.trim());
    this.#allowed = new Set(entries.filter(Boolean).map(parseOrigin));
  }

  /** Says why this URL may not be called, if it may not. */
  refusal(url: string): string | undefined {
    const { origin, username, password } = new URL(url);
    if (username || password) return "a webhook's URL may not hold a user name or a password";
    return this.#allowed.has(origin) ? undefined : `${origin} is not in the scheduler's WEBHOOK_ORIGINS`;
  }
}

function parseOrigin(text: string): string {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (url && /^https?:$/.test(url.protocol) && url.href === `${url.origin}/`) return url.origin;
  throw new Error(`WEBHOOK_ORIGINS must list origins such as https://hooks.example:8443, not "${text}"`);
}

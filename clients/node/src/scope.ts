import { AsyncLocalStorage } from "node:async_hooks";

import { isSpanContextValid, trace } from "@opentelemetry/api";
import type { PoolClient, QueryConfig, QueryResult } from "pg";

export const CONTEXT_HEADER = "txcoord-context";

export type Propagation =
  "REQUIRED" | "SUPPORTS" | "MANDATORY" | "REQUIRES_NEW" | "NOT_SUPPORTED" | "NEVER" | "NESTED";

const ISOLATIONS = ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"] as const;

export interface Options {
  /** As in Spring. The default is `REQUIRED`. */
  propagation?: Propagation;
  /** It shows in traces, errors and `txcoord ps`. */
  name?: string;
  labels?: string[];
  /** This and the rest apply only where the scope begins a transaction. */
  isolation?: (typeof ISOLATIONS)[number];
  readOnly?: boolean;
  timeoutMs?: number;
  idempotencyKey?: string;
}

/** What a child scope needs of its parent, which may be in another service. */
export class Parent {
  /** A child's work may be waiting for the transaction's outcome. */
  holdsWork = false;

  constructor(
    public context: string,
    readonly traceparent: string | undefined,
  ) {}
}

export const current = new AsyncLocalStorage<Parent | undefined>();

function traceparent(): string | undefined {
  const span = trace.getActiveSpan()?.spanContext();
  return span && isSpanContextValid(span)
    ? `00-${span.traceId}-${span.spanId}-0${span.traceFlags & 1}`
    : current.getStore()?.traceparent;
}

/** The headers that let a callee join the current scope. There are none outside a scope. */
export function headers(): Record<string, string> {
  const scope = current.getStore();
  if (!scope) return {};
  scope.holdsWork = true;
  const value = traceparent();
  return { [CONTEXT_HEADER]: scope.context, ...(value && { traceparent: value }) };
}

/** Runs `work` outside any scope, so that its queries commit by themselves. */
export function outside<T>(work: () => T): T {
  return current.run(undefined, work);
}

/** One connection's transaction block. */
export class Scope extends Parent {
  kind = "none";
  transactionId = "";
  #hasEnded = false;
  #last: Promise<unknown> = Promise.resolve();
  readonly #parent = current.getStore();

  constructor(
    readonly pool: object,
    readonly client: PoolClient,
  ) {
    super("", traceparent());
  }

  async open(options: Options): Promise<void> {
    const { isolation, idempotencyKey } = options;
    if (isolation && !ISOLATIONS.includes(isolation)) {
      throw new TypeError(`isolation must be one of ${ISOLATIONS.join(", ")}`);
    }
    // To txcoord an empty key means none, which would drop the protection unnoticed.
    if (idempotencyKey === "") throw new TypeError("an idempotency key must not be empty");
    const level = isolation ? ` ISOLATION LEVEL ${isolation}` : "";
    await this.query(`BEGIN${level}${options.readOnly ? " READ ONLY" : ""}`);
    const opened = await this.query("SELECT txcoord.scope($1, $2, $3, $4, $5, $6, $7)", [
      this.#parent?.context,
      options.propagation,
      options.name,
      options.timeoutMs,
      options.labels,
      idempotencyKey,
      this.traceparent,
    ]);
    const facts = await this.query("SELECT txcoord.kind(); SELECT txcoord.transaction_id()");
    const [kind, id] = facts as unknown as QueryResult[];
    this.context = opened.rows[0].scope;
    this.kind = kind.rows[0].kind;
    this.transactionId = id.rows[0].transaction_id;
  }

  /** Queries take turns, as a connection runs one at a time. */
  query(query: string | QueryConfig, values?: unknown[]): Promise<QueryResult> {
    if (this.#hasEnded) {
      const advice = "await it inside the scope, or wrap it in txcoord.outside()";
      return Promise.reject(new Error(`a query came after its scope had ended; ${advice}`));
    }
    const result = this.#last.then(() => {
      // What followed would commit by itself.
      if (this.context && this.client.getTransactionStatus() === "I") {
        throw new Error("this scope was ended early, as by a COMMIT in its SQL");
      }
      return this.client.query(query, values);
    });
    this.#last = result.catch(() => undefined);
    return result;
  }

  end(command: "COMMIT" | "ROLLBACK"): Promise<QueryResult> {
    const isShared = this.kind === "joined" || this.kind === "savepoint";
    if (this.#parent && isShared && command === "COMMIT") this.#parent.holdsWork = true;
    const result = this.query(command);
    this.#hasEnded = true;
    return result;
  }
}

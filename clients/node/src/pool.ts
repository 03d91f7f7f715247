import { setTimeout as sleep } from "node:timers/promises";

import pg from "pg";

import { OutcomeUnknownError, fieldsOf } from "./errors.js";
import { type Options, type Parent, Scope, current, outside } from "./scope.js";

const OUTCOME_TIMEOUT_MS = 30_000;
const MAX_INNER_CONNECTIONS = 2_000;

type Callback = (error?: unknown, result?: unknown) => void;

function answer(result: Promise<unknown>, callback: unknown): unknown {
  if (typeof callback !== "function") return result;
  result.then((value) => (callback as Callback)(undefined, value), callback as Callback);
}

/** A node-postgres pool for txcoord's PostgreSQL port. Its queries join the current scope. */
export class Pool extends pg.Pool {
  /**
   * For child scopes. If they waited for the pool whose connections their parents hold, none could
   * go on. These cost txcoord no database connection.
   */
  readonly #inner: pg.Pool;

  constructor(config: pg.PoolConfig = {}) {
    super(config);
    this.#inner = new pg.Pool({ ...config, min: 0, max: MAX_INNER_CONNECTIONS });
    this.#inner.on("connect", (client) => this.emit("connect", client));
    // The pool has dropped the idle connection that failed.
    this.#inner.on("error", () => undefined);
    this.query = this.#wrap(super.query, (parent, ...args) => this.#queryIn(parent, ...args));
    this.connect = this.#wrap(super.connect, async () => {
      throw new Error("a client of its own would leave the scope; use query() or transaction()");
    });
    const end = super.end.bind(this) as () => Promise<void>;
    this.end = ((callback?: Callback) =>
      answer(this.#inner.end().then(end), callback)) as pg.Pool["end"];
  }

  /** Keeps a method as it is outside any scope, with its overloads and its callback. */
  #wrap<F>(plain: F, inScope: (parent: Parent, ...args: unknown[]) => Promise<unknown>): F {
    return ((...args: unknown[]) => {
      const parent = current.getStore();
      if (!parent) return (plain as (...args: unknown[]) => unknown).apply(this, args);
      const callback = typeof args.at(-1) === "function" ? args.pop() : undefined;
      return answer(inScope(parent, ...args), callback);
    }) as F;
  }

  #queryIn(parent: Parent, ...args: unknown[]): Promise<unknown> {
    if (parent instanceof Scope && parent.pool === this) {
      parent.holdsWork = true;
      return parent.query(args[0] as pg.QueryConfig, args[1] as unknown[]);
    }
    const child = () => this.#queryIn(current.getStore() as Scope, ...args);
    return this.transaction({ propagation: "SUPPORTS" }, child);
  }

  /**
   * Runs `work` in a scope under the current one. It commits if `work` resolves, and rolls back if
   * it rejects. An error means that the work has not committed, unless it is `OutcomeUnknownError`.
   */
  async transaction<T>(options: Options, work: () => Promise<T>): Promise<T> {
    const pool = current.getStore() ? this.#inner : this;
    const client = await outside(() => pool.connect());
    // Its queries report a broken connection. With no listener, the event would end the process.
    const ignore = () => undefined;
    client.on("error", ignore);
    const release = (isBroken: boolean) => {
      outside(() => client.release(isBroken));
      if (!isBroken) client.off("error", ignore);
    };
    const scope = new Scope(this, client);
    let result: T;
    try {
      await scope.open(options);
      result = await current.run(scope, work);
    } catch (error) {
      // If this fails, the connection's end rolls back.
      release(
        await scope.end("ROLLBACK").then(
          () => false,
          () => true,
        ),
      );
      throw error;
    }
    try {
      await scope.end("COMMIT");
      release(false);
    } catch (error) {
      const { severity, code } = fieldsOf(error);
      const isRefusal = severity === "ERROR" && code !== "08007";
      release(!isRefusal);
      if (isRefusal || !(await this.#hasCommitted(scope, error))) throw error;
    }
    return result;
  }

  async #hasCommitted({ kind, transactionId }: Scope, cause: unknown): Promise<boolean> {
    if (kind === "none") return true;
    const deadline = Date.now() + OUTCOME_TIMEOUT_MS;
    for (
      let pause = 5;
      kind === "new" && Date.now() < deadline;
      pause = Math.min(2 * pause, 1000)
    ) {
      const asking = outside(() =>
        this.#inner.query("SELECT txcoord.outcome($1)", [transactionId]),
      );
      const timeUp = sleep(deadline - Date.now(), undefined, { ref: false });
      const outcome = (await Promise.race([asking, timeUp]).catch(() => undefined))?.rows[0]
        .outcome;
      if (outcome === "COMMITTED" || outcome === "ROLLED_BACK") return outcome === "COMMITTED";
      await sleep(pause);
    }
    throw new OutcomeUnknownError(transactionId, cause);
  }
}

import type { DatabaseError } from "pg";

/** The work may or may not have committed. Run it again only under an idempotency key. */
export class OutcomeUnknownError extends Error {
  override name = "OutcomeUnknownError";

  constructor(
    readonly transactionId: string,
    cause: unknown,
  ) {
    super(`transaction ${transactionId} may or may not have committed`, { cause });
  }
}

/** A caller's context is malformed, or the server never issued it. */
export class BadContextError extends Error {
  override name = "BadContextError";

  constructor() {
    super("the txcoord-context header is malformed or unknown");
  }
}

export function fieldsOf(error: unknown): Partial<DatabaseError> {
  return error instanceof Error ? (error as DatabaseError) : {};
}

/** The reason of one of txcoord's own errors, such as `UNEXPECTED_ROLLBACK`. */
export function reasonOf(error: unknown): string | undefined {
  // The database's errors name a source file.
  const { file, detail, message } = fieldsOf(error);
  return !file && detail?.startsWith("{") ? message?.split(":")[0] : undefined;
}

/** Whether it is safe, and may help, to run the outermost transaction again. */
export function isRetryable(error: unknown): boolean {
  return /^40\w{3}$/.test(fieldsOf(error).code ?? "");
}

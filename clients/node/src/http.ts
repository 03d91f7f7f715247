import { AsyncResource } from "node:async_hooks";
import type { IncomingHttpHeaders, IncomingMessage, ServerResponse } from "node:http";

import { BadContextError, reasonOf } from "./errors.js";
import type { Pool } from "./pool.js";
import { CONTEXT_HEADER, Parent, current, headers, outside } from "./scope.js";

const CONTEXT = /^[A-Za-z0-9._~+/=-]{1,1024}$/;
const TRACEPARENT = /^00-[0-9a-f]{32}-[0-9a-f]{16}-[0-9a-f]{2}$/;
const FAILED = new Error("the request failed");

type Next = (error?: unknown) => void;

const thrownIn = new WeakSet<IncomingMessage>();

/**
 * Runs `work` under the transaction that a caller's headers name, if they name one. If it rejects,
 * what it did in that transaction is rolled back. Send the reply after this resolves.
 */
export async function accept<T>(
  pool: Pool,
  given: IncomingHttpHeaders,
  work: () => Promise<T>,
): Promise<T> {
  const context = given[CONTEXT_HEADER];
  if (context === undefined) return work();
  if (typeof context !== "string" || !CONTEXT.test(context)) throw new BadContextError();
  const caller = new Parent(context, TRACEPARENT.exec(String(given.traceparent))?.[0]);
  let result: Promise<T> | undefined;
  // This scope stays open to the end, so that the caller cannot commit half of the work.
  const inScope = async () => {
    result = (async () => work())();
    // With no work to undo, as after a failed NESTED or REQUIRES_NEW, the caller may go on.
    await result.catch((error) => {
      if (current.getStore()?.holdsWork) throw error;
    });
  };
  try {
    await current.run(caller, () =>
      pool.transaction({ propagation: "SUPPORTS", name: "HTTP request" }, inScope),
    );
  } catch (error) {
    const isBad = !result && ["UNKNOWN_SCOPE", "INVALID_REQUEST"].includes(reasonOf(error) ?? "");
    throw isBad ? new BadContextError() : error;
  }
  return result as Promise<T>;
}

/** Keeps what is written to a response. Gives a function that ends this, and sends it or not. */
function hold(response: ServerResponse, onEnd: () => void): (sends: boolean) => void {
  const { write, end, flushHeaders } = response;
  const held: (() => unknown)[] = [];
  Object.assign(response, {
    flushHeaders: () => undefined,
    write: (...args: unknown[]) => {
      // A handler that waits for the callback would never end.
      if (typeof args.at(-1) === "function") process.nextTick(args.pop() as () => void);
      held.push(() => Reflect.apply(write, response, args));
      return true;
    },
    end: (...args: unknown[]) => {
      held.push(() => Reflect.apply(end, response, args));
      onEnd();
      return response;
    },
  });
  return (sends) => {
    Object.assign(response, { write, end, flushHeaders });
    if (sends) held.forEach((send) => send());
  };
}

function refuse(response: ServerResponse, status: number, text: string): void {
  if (response.headersSent) return void response.destroy();
  response.getHeaderNames().forEach((name) => response.removeHeader(name));
  response.writeHead(status, { "content-type": "text/plain" }).end(text);
}

/**
 * Express middleware that runs each request with a context under its caller's transaction. A 5xx
 * rolls its work back. The response is held until that is settled.
 */
export function middleware(pool: Pool) {
  return (request: IncomingMessage, response: ServerResponse, next: Next): void => {
    // A connection that is kept alive must not bring an earlier request's scope along.
    if (request.headers[CONTEXT_HEADER] === undefined) return outside(next);
    let letGo: ((sends: boolean) => void) | undefined;
    const handle = () =>
      new Promise<void>((resolve, reject) => {
        const hasFailed = () => thrownIn.has(request) || response.statusCode >= 500;
        letGo = hold(response, () => (hasFailed() ? reject(FAILED) : resolve()));
        response.once("close", () => reject(FAILED));
        // Body parsers go on from the request's events, which would have no scope.
        request.emit = AsyncResource.bind(request.emit, undefined, request);
        if (response.closed) reject(FAILED);
        else next();
      });
    accept(pool, request.headers, handle).then(
      () => letGo?.(true),
      (error) => {
        letGo?.(error === FAILED);
        if (error === FAILED) return;
        const hasEnded = ["SCOPE_ENDED", "TRANSACTION_TIMED_OUT"].includes(reasonOf(error) ?? "");
        if (error instanceof BadContextError) refuse(response, 400, error.message);
        else if (letGo)
          refuse(
            response,
            500,
            `the request's scope failed: ${reasonOf(error) ?? "its connection broke"}`,
          );
        else if (hasEnded) refuse(response, 409, "the caller's transaction has ended");
        else next(error);
      },
    );
  };
}

/** Express error middleware that rolls a request back even if a later one answers with a 4xx. */
export function rollbackOnError(
  error: unknown,
  request: IncomingMessage,
  _: unknown,
  next: Next,
): void {
  thrownIn.add(request);
  next(error);
}

/** Gives a `fetch` that sends the current scope along, but only to `hosts`: HOST or HOST:PORT. */
export function fetchFor(hosts: string[]): typeof fetch {
  return (input, init) => {
    const request = new Request(input, init);
    const { host, hostname } = new URL(request.url);
    if (hosts.includes(host) || hosts.includes(hostname)) {
      Object.entries(headers()).forEach(([name, value]) => request.headers.set(name, value));
    }
    return fetch(request);
  };
}

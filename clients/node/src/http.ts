import { AsyncResource } from "node:async_hooks";
import type {
  IncomingHttpHeaders,
  IncomingMessage,
  OutgoingHttpHeaders,
  ServerResponse,
} from "node:http";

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
  let hasEnded = false;
  const keep = (send: () => unknown) => {
    if (held.length === 0) {
      // As if they had been sent, the status and the headers are now fixed.
      const [status, fields] = [response.statusCode, response.getHeaders()];
      held.push(() => response.headersSent || setHead(response, status, fields));
      Object.defineProperty(response, "headersSent", { value: true, configurable: true });
    }
    if (!hasEnded) held.push(send);
  };
  Object.assign(response, {
    flushHeaders: () => undefined,
    write: (...args: unknown[]) => {
      // A handler that waits for the callback would never end.
      if (typeof args.at(-1) === "function") process.nextTick(args.pop() as () => void);
      keep(() => Reflect.apply(write, response, args));
      return true;
    },
    end: (...args: unknown[]) => {
      keep(() => Reflect.apply(end, response, args));
      if (!hasEnded) onEnd();
      hasEnded = true;
      return response;
    },
  });
  return (sends) => {
    Object.assign(response, { write, end, flushHeaders });
    Reflect.deleteProperty(response, "headersSent");
    if (sends) held.forEach((send) => send());
  };
}

function setHead(response: ServerResponse, status: number, fields: OutgoingHttpHeaders): void {
  response.getHeaderNames().forEach((name) => response.removeHeader(name));
  response.statusCode = status;
  Object.entries(fields).forEach(([name, value]) => response.setHeader(name, value ?? ""));
}

function refuse(response: ServerResponse, status: number, text: string): void {
  if (response.headersSent) return void response.destroy();
  setHead(response, status, { "content-type": "text/plain" });
  response.end(text);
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
    let status = 0;
    const handle = () =>
      new Promise<void>((resolve, reject) => {
        letGo = hold(response, () => {
          status = response.statusCode;
          // A handler may throw just after it has answered.
          setImmediate(() => (thrownIn.has(request) || status >= 500 ? reject(FAILED) : resolve()));
        });
        response.once("close", () => reject(FAILED));
        // Body parsers go on from the request's events, which would have no scope.
        request.emit = AsyncResource.bind(request.emit, undefined, request);
        if (response.closed) reject(FAILED);
        else next();
      });
    accept(pool, request.headers, handle).then(
      () => letGo?.(true),
      (error) => {
        const tellsOfFailure = error === FAILED && status >= 400;
        letGo?.(tellsOfFailure);
        if (tellsOfFailure) return;
        const hasEnded = ["SCOPE_ENDED", "TRANSACTION_TIMED_OUT"].includes(reasonOf(error) ?? "");
        if (error instanceof BadContextError) refuse(response, 400, error.message);
        else if (letGo)
          refuse(response, 500, `the request's scope failed: ${reasonOf(error) ?? "an error"}`);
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
    const { hostname, port, protocol } = new URL(request.url);
    const names = [hostname, `${hostname}:${port || (protocol === "https:" ? 443 : 80)}`];
    const ours = hosts.some((host) => names.includes(host.toLowerCase())) ? headers() : {};
    Object.entries(ours).forEach(([name, value]) => request.headers.set(name, value));
    // A redirect would take the context to any host.
    const mustStop = CONTEXT_HEADER in ours && request.redirect === "follow";
    return fetch(request, mustStop ? { redirect: "manual" } : undefined);
  };
}

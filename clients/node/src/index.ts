export { BadContextError, OutcomeUnknownError, isRetryable, reasonOf } from "./errors.js";
export { accept, fetchFor, middleware, rollbackOnError } from "./http.js";
export { Pool } from "./pool.js";
export { headers, outside } from "./scope.js";
export type { Options, Propagation } from "./scope.js";

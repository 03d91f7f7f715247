//! The `#[transactional]` attribute. Use it through `txcoord-client`, which re-exports it.

mod expand;
mod options;

use proc_macro::TokenStream;

/// Runs an async function in a txcoord scope on the current client.
///
/// The function returns a `Result` whose error type has `From<txcoord_client::Error>` and
/// `Display`. `Ok` commits. An error, a panic or dropping the future rolls back.
///
/// | Option | Value |
/// |---|---|
/// | `name` | text; by default the function's path |
/// | `propagation` | `Required`, `Supports`, `Mandatory`, `RequiresNew`, `NotSupported`, `Never` or `Nested` |
/// | `isolation` | `ReadUncommitted`, `ReadCommitted`, `RepeatableRead` or `Serializable` |
/// | `read_only`, `require_primary` | none, or a `bool` |
/// | `timeout` | `"2s"`, or a `Duration` |
/// | `label` | text; may be repeated |
/// | `data_source`, `idempotency_key` | text |
/// | `no_rollback_for`, `rollback_for` | a pattern on the error, with an optional `if` guard; may be repeated |
/// | `retry` | the most attempts, the first included |
/// | `backoff` | the first pause between attempts: `"10ms"`, or a `Duration` |
/// | `client` | a `Client`, in place of the current one |
///
/// Values are expressions, and may use the function's parameters.
#[proc_macro_attribute]
pub fn transactional(options: TokenStream, item: TokenStream) -> TokenStream {
    let item = proc_macro2::TokenStream::from(item);
    expand::transactional(options.into(), item.clone())
        .unwrap_or_else(|error| {
            // The item stays, so that its callers add no errors of their own.
            let mut tokens = error.into_compile_error();
            tokens.extend(item);
            tokens
        })
        .into()
}

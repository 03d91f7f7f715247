//! Reads the attribute's options.

use proc_macro2::TokenStream;
use quote::{ToTokens, quote, quote_spanned};
use syn::{
    Error, Expr, ExprLit, Ident, Lit, Pat, Result, Token,
    ext::IdentExt,
    parse::{Parse, ParseStream},
};

const OPTIONS: &str = "name, propagation, isolation, read_only, require_primary, timeout, label, \
    data_source, idempotency_key, rollback_for, no_rollback_for, retry, backoff, client";
const REPEATABLE: [&str; 3] = ["label", "rollback_for", "no_rollback_for"];
const PROPAGATIONS: &[&str] = &[
    "Required",
    "Supports",
    "Mandatory",
    "RequiresNew",
    "NotSupported",
    "Never",
    "Nested",
];
const ISOLATIONS: &[&str] = &[
    "ReadUncommitted",
    "ReadCommitted",
    "RepeatableRead",
    "Serializable",
];

#[derive(Default)]
pub struct Options {
    pub name: Option<Expr>,
    pub client: Option<Expr>,
    /// Method calls on a `Definition`.
    pub settings: TokenStream,
    /// Method calls on a `Transaction`.
    pub rules: TokenStream,
    /// A `Retry`.
    pub retry: Option<TokenStream>,
}

impl Parse for Options {
    fn parse(input: ParseStream) -> Result<Self> {
        let mut options = Self::default();
        let mut seen: Vec<Ident> = Vec::new();
        let mut backoff = None;
        while !input.is_empty() {
            let key = Ident::parse_any(input)?;
            let name = key.to_string();
            if seen.contains(&key) && !REPEATABLE.contains(&&*name) {
                return Err(Error::new(key.span(), format!("`{key}` is given twice")));
            }
            match &*name {
                "name" => options.name = Some(value(&key, input)?),
                "client" => options.client = Some(value(&key, input)?),
                "retry" => options.retry = Some(attempts(&value(&key, input)?)?),
                "backoff" => backoff = Some((key.clone(), duration(&value(&key, input)?)?)),
                "rollback_for" | "no_rollback_for" => options.rules.extend(rule(&key, input)?),
                _ => {
                    let setting = setting(&key, input)?;
                    options.settings.extend(quote!(.#key(#setting)));
                }
            }
            seen.push(key);
            if !input.is_empty() {
                input.parse::<Token![,]>()?;
            }
        }
        if let Some((key, first)) = backoff {
            let missing = || Error::new(key.span(), "`backoff` needs `retry = ATTEMPTS`");
            options
                .retry
                .as_mut()
                .ok_or_else(missing)?
                .extend(quote!(.backoff(#first)));
        }
        Ok(options)
    }
}

fn setting(key: &Ident, input: ParseStream) -> Result<TokenStream> {
    match &*key.to_string() {
        "read_only" | "require_primary" if !input.peek(Token![=]) => Ok(quote!(true)),
        "read_only" | "require_primary" | "label" | "data_source" | "idempotency_key" => {
            value(key, input).map(Expr::into_token_stream)
        }
        "propagation" => variant(key, &value(key, input)?, quote!(Propagation), PROPAGATIONS),
        "isolation" => variant(key, &value(key, input)?, quote!(Isolation), ISOLATIONS),
        "timeout" => duration(&value(key, input)?),
        _ => Err(Error::new(
            key.span(),
            format!("unknown option `{key}`; the options are {OPTIONS}"),
        )),
    }
}

fn equals(key: &Ident, input: ParseStream) -> Result<()> {
    let missing = |_| Error::new(key.span(), format!("`{key}` needs a value: `{key} = ...`"));
    input.parse::<Token![=]>().map(drop).map_err(missing)
}

fn value(key: &Ident, input: ParseStream) -> Result<Expr> {
    equals(key, input)?;
    let mut value = input.parse()?;
    // What a declarative macro passes on comes in invisible brackets.
    while let Expr::Group(group) = value {
        value = *group.expr;
    }
    Ok(value)
}

/// A lone capitalized word names a variant. Anything else is an expression of the enum's type.
fn variant(key: &Ident, value: &Expr, kind: TokenStream, variants: &[&str]) -> Result<TokenStream> {
    let word = value.to_token_stream().to_string();
    let is_word = matches!(value, Expr::Path(path) if path.path.get_ident().is_some());
    if variants.contains(&&*word) {
        Ok(quote!(::txcoord_client::#kind::#value))
    } else if matches!(value, Expr::Lit(_)) || (is_word && word.starts_with(char::is_uppercase)) {
        Err(Error::new_spanned(
            value,
            format!("`{key}` must be one of {}", variants.join(", ")),
        ))
    } else {
        Ok(value.to_token_stream())
    }
}

fn duration(value: &Expr) -> Result<TokenStream> {
    let Expr::Lit(ExprLit { lit, .. }) = value else {
        return Ok(value.to_token_stream());
    };
    let parsed = match lit {
        Lit::Str(text) => humantime::parse_duration(&text.value()).ok(),
        _ => None,
    };
    let Some(parsed) = parsed.filter(|parsed| !parsed.is_zero()) else {
        return Err(Error::new_spanned(
            value,
            r#"expected a duration above zero, such as "2s" or "500ms""#,
        ));
    };
    let (seconds, nanoseconds) = (parsed.as_secs(), parsed.subsec_nanos());
    Ok(quote!(::core::time::Duration::new(#seconds, #nanoseconds)))
}

fn attempts(value: &Expr) -> Result<TokenStream> {
    let is_count = |lit: &Lit| matches!(lit, Lit::Int(count) if count.base10_parse::<u32>().is_ok_and(|count| count > 0));
    match value {
        Expr::Lit(ExprLit { lit, .. }) if !is_count(lit) => Err(Error::new_spanned(
            value,
            "`retry` is the most attempts, the first included: 1 or more",
        )),
        _ => Ok(quote!(::txcoord_client::Retry::attempts(#value))),
    }
}

fn rule(key: &Ident, input: ParseStream) -> Result<TokenStream> {
    equals(key, input)?;
    let pattern = Pat::parse_multi(input)?;
    let guard = match input.parse::<Option<Token![if]>>()? {
        Some(keyword) => Some(
            input
                .parse::<Expr>()
                .map(|condition| quote!(#keyword #condition))?,
        ),
        None => None,
    };
    // A type's name, as Spring would have it, is a pattern too: a variable that takes every error.
    if let Pat::Ident(binding) = &pattern
        && guard.is_none()
    {
        let message = format!(
            "a lone name would match every error; write a path such as `MyError::{0}`, or `error if error.is::<{0}>()`",
            binding.ident
        );
        return Err(Error::new_spanned(binding, message));
    }
    Ok(
        quote_spanned!(key.span()=> .#key(move |__error| ::core::matches!(__error, #pattern #guard))),
    )
}

//! Rewrites a function's body to run in a scope.

use proc_macro2::TokenStream;
use quote::{ToTokens, quote, quote_spanned};
use syn::{
    Block, Error, Expr, FnArg, GenericArgument, ItemFn, Pat, PathArguments, Result, ReturnType,
    Signature, Stmt, Type, parse_quote, spanned::Spanned,
};

use crate::options::Options;

pub fn transactional(options: TokenStream, item: TokenStream) -> Result<TokenStream> {
    let options: Options = syn::parse2(options)?;
    let mut function: ItemFn = syn::parse2(item).map_err(|error| {
        Error::new(
            error.span(),
            "#[transactional] goes on an async function with a body",
        )
    })?;
    let signature = &mut function.sig;
    let (block, returned) = match (signature.asyncness, &signature.output) {
        (Some(_), ReturnType::Type(_, returned)) => (&mut *function.block, (**returned).clone()),
        (Some(_), ReturnType::Default) => {
            let message = "a #[transactional] function must return a `Result`: beginning and committing can fail";
            return Err(Error::new_spanned(&signature.ident, message));
        }
        (None, output) => boxed_async_block(&mut function.block)
            .zip(boxed_output(output))
            .ok_or_else(|| {
                Error::new_spanned(
                    signature.fn_token,
                    "a #[transactional] function must be `async`",
                )
            })?,
    };
    *block = wrap(&options, signature, block, returned)?;
    Ok(function.into_token_stream())
}

fn wrap(
    options: &Options,
    signature: &mut Signature,
    block: &Block,
    mut returned: Type,
) -> Result<Block> {
    let Options {
        name,
        client,
        settings,
        rules,
        retry,
    } = options;
    infer_opaque_types(&mut returned);
    let name = name.as_ref().map_or_else(
        || {
            quote!({
                fn marker() {}
                ::txcoord_client::__private::function_path(marker)
            })
        },
        ToTokens::to_token_stream,
    );
    let client = client
        .as_ref()
        .map_or(quote!(None), |client| quote!(Some(&#client)));
    let statements = &block.stmts;
    let transaction = quote_spanned! {returned.span()=>
        ::txcoord_client::__private::transaction_returning
    };
    let transaction = quote! {
        #transaction(
            __returned,
            ::txcoord_client::Definition::new().name(#name) #settings,
            ::core::option::Option::#client,
        ) #rules
    };
    // The first `return` gives the block the function's type, for `?` and for coercions.
    let body = quote! {{
        if let ::core::option::Option::Some(__never) = ::txcoord_client::__private::none_of(__returned) {
            return __never;
        }
        #(#statements)*
    }};
    let return_type = quote!(let __returned = ::core::marker::PhantomData::<fn() -> #returned>;);
    let Some(retry) = retry else {
        return Ok(parse_quote!({ #return_type #transaction.run(move || async move #body).await }));
    };
    let copies = copy_parameters(signature)?;
    Ok(parse_quote!({
        #return_type
        let mut __attempts = ::txcoord_client::__private::Attempts::new(#transaction, #retry);
        loop {
            #copies
            if let ::core::option::Option::Some(__result) = __attempts.run(async #body).await {
                break __result;
            }
        }
    }))
}

/// Gives each attempt its own parameters. References are lent again, and the rest are cloned.
fn copy_parameters(signature: &mut Signature) -> Result<TokenStream> {
    let mut copies = TokenStream::new();
    for parameter in &mut signature.inputs {
        match parameter {
            FnArg::Receiver(receiver)
                if receiver.reference.is_none() && receiver.mutability.is_some() =>
            {
                let message = "with `retry`, an attempt's changes to `mut self` would reach the next; take `&self` or `&mut self`";
                return Err(Error::new_spanned(receiver, message));
            }
            FnArg::Receiver(_) => {}
            FnArg::Typed(typed) if matches!(&*typed.ty, Type::Reference(to) if to.mutability.is_some()) =>
                {}
            FnArg::Typed(typed) => clone_bindings(&mut typed.pat, &mut copies),
        }
    }
    Ok(copies)
}

fn clone_bindings(pattern: &mut Pat, copies: &mut TokenStream) {
    let inner: Vec<&mut Pat> = match pattern {
        Pat::Ident(binding) if binding.by_ref.is_none() => {
            let (mutability, name) = (binding.mutability.take(), &binding.ident);
            return copies.extend(quote_spanned! {name.span()=>
                let #mutability #name = ::core::clone::Clone::clone(&#name);
            });
        }
        Pat::Paren(paren) => vec![&mut paren.pat],
        Pat::Reference(reference) => vec![&mut reference.pat],
        Pat::Slice(slice) => slice.elems.iter_mut().collect(),
        Pat::Struct(fields) => fields
            .fields
            .iter_mut()
            .map(|field| &mut *field.pat)
            .collect(),
        Pat::Tuple(tuple) => tuple.elems.iter_mut().collect(),
        Pat::TupleStruct(tuple) => tuple.elems.iter_mut().collect(),
        _ => Vec::new(),
    };
    for pattern in inner {
        clone_bindings(pattern, copies);
    }
}

/// `impl Trait` cannot be written inside a body, and `_` can.
fn infer_opaque_types(kind: &mut Type) {
    match kind {
        Type::ImplTrait(_) => *kind = parse_quote!(_),
        Type::Array(array) => infer_opaque_types(&mut array.elem),
        Type::Group(group) => infer_opaque_types(&mut group.elem),
        Type::Paren(paren) => infer_opaque_types(&mut paren.elem),
        Type::Reference(reference) => infer_opaque_types(&mut reference.elem),
        Type::Tuple(tuple) => tuple.elems.iter_mut().for_each(infer_opaque_types),
        Type::Path(path) => {
            for segment in &mut path.path.segments {
                if let PathArguments::AngleBracketed(list) = &mut segment.arguments {
                    for argument in &mut list.args {
                        if let GenericArgument::Type(inner) = argument {
                            infer_opaque_types(inner);
                        }
                    }
                }
            }
        }
        _ => {}
    }
}

/// The block in `Box::pin(async move { .. })`, which is what `#[async_trait]` makes of a method.
fn boxed_async_block(body: &mut Block) -> Option<&mut Block> {
    let Stmt::Expr(Expr::Call(call), None) = body.stmts.last_mut()? else {
        return None;
    };
    match call.args.first_mut()? {
        Expr::Async(future) => Some(&mut future.block),
        _ => None,
    }
}

/// The `T` of `Pin<Box<dyn Future<Output = T>>>`.
fn boxed_output(output: &ReturnType) -> Option<Type> {
    fn find(kind: &Type) -> Option<Type> {
        let path = match kind {
            Type::Path(path) => &path.path,
            Type::TraitObject(object) => match object.bounds.first()? {
                syn::TypeParamBound::Trait(bound) => &bound.path,
                _ => return None,
            },
            _ => return None,
        };
        let PathArguments::AngleBracketed(list) = &path.segments.last()?.arguments else {
            return None;
        };
        match list.args.first()? {
            GenericArgument::AssocType(output) => Some(output.ty.clone()),
            GenericArgument::Type(inner) => find(inner),
            _ => None,
        }
    }
    match output {
        ReturnType::Type(_, kind) => find(kind),
        ReturnType::Default => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn refusal(options: &str, item: &str) -> String {
        let expanded = transactional(options.parse().unwrap(), item.parse().unwrap());
        expanded.expect_err(options).to_string()
    }

    #[test]
    fn a_wrong_option_is_refused_with_what_to_write() {
        for (options, advice) in [
            ("readonly", "the options are name, propagation"),
            ("propagation = REQUIRES_NEW", "one of Required, Supports"),
            ("isolation = \"serializable\"", "one of ReadUncommitted"),
            ("timeout = 2", "such as \"2s\""),
            ("timeout = \"0s\"", "above zero"),
            ("timeout", "needs a value"),
            ("read_only, read_only", "given twice"),
            ("retry = 0", "1 or more"),
            ("backoff = \"1s\"", "needs `retry"),
            ("no_rollback_for = OutOfStock", "would match every error"),
        ] {
            let message = refusal(options, "async fn f() -> Result<()> { Ok(()) }");
            assert!(message.contains(advice), "{options}: {message}");
        }
    }

    #[test]
    fn a_wrong_item_is_refused_with_what_it_lacks() {
        for (item, advice) in [
            ("fn f() -> Result<()> { Ok(()) }", "must be `async`"),
            ("async fn f() {}", "must return a `Result`"),
            ("async fn f() -> Result<()>;", "with a body"),
            ("struct S;", "an async function"),
            (
                "async fn f(mut self) -> Result<()> { Ok(()) }",
                "take `&self`",
            ),
        ] {
            let message = refusal("retry = 2", item);
            assert!(message.contains(advice), "{item}: {message}");
        }
    }
}

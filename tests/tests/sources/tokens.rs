//! A token that is limited to one data source.

use txcoord_tests::{
    prelude::*,
    store::{Family::*, Store},
};

use crate::pair::Pair;

const WIDE: &str = "wide-0123456789abcdef";
const NARROW: &str = "narrow-0123456789abcdef";

#[tokio::test]
async fn a_token_for_one_source_reaches_no_other_even_in_a_transaction_that_has() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let tokens = format!(
        "[wide]\ntoken = '{WIDE}'\ndata_sources = ['*']\n\
         [narrow]\ntoken = '{NARROW}'\ndata_sources = ['b']\n"
    );
    std::fs::write(&file, tokens).unwrap();
    let flags = ["--tokens-file", file.path().to_str().unwrap()];
    let (a, b) = (Store::shared(Postgres).await, Store::shared(Maria).await);
    let pair = Pair::of(a, b, &flags, &[]).await;
    let narrow = pair.with_token(NARROW);
    const DENIED: &str = "PERMISSION_DENIED";

    narrow
        .try_begin(Required.data_source("a"))
        .await
        .refused(DENIED)
        .says("data source a");
    narrow.once(Required, put("", 1)).await.refused(DENIED);
    let both = Required.program([put("b", 1).step(), put("a", 1).step()]);
    narrow.run(both).await.refused(DENIED);
    // The key is the server's write to the primary, not the caller's.
    narrow.once(Required.keyed("k"), put("b", 2)).await.unwrap();

    let root = pair.with_token(WIDE).begin(Required).await;
    root.must(put("a", 3)).await;
    let joined = root.via(&narrow).child(Mandatory).await;
    for source in ["", "a"] {
        joined.execute(put(source, 4)).await.refused(DENIED);
        joined
            .query_all("table item".on(source))
            .await
            .refused(DENIED);
    }
    joined
        .batch("insert into item values ($1)", [vec![int(4)]])
        .await
        .refused(DENIED);
    joined.must(put("b", 3)).await;
    assert_eq!(joined.commit().await, Ok(Pending));
    assert_eq!(root.commit().await, Ok(Committed));
    pair.assert_items(&[3], &[2, 3]).await;
}

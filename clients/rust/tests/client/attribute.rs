//! The shapes of function that `#[transactional]` takes, and its options.

use std::fmt::Display;

use crate::fixture::*;

struct Shop {
    client: Client,
    sold: u32,
}

impl Shop {
    #[transactional(client = self.client)]
    async fn sell<K: Into<i64>>(&mut self, key: K, note: &str) -> Result<impl Display + use<K>> {
        insert(key.into()).await?;
        if note.is_empty() {
            return Ok(0);
        }
        self.audit().await?;
        self.sold += 1;
        Ok(self.sold)
    }

    #[transactional(propagation = RequiresNew)]
    async fn audit(&self) -> Result<Box<dyn Display + Send>> {
        assert_eq!(kind(), Some(ScopeKind::New));
        insert(100).await?;
        Ok(Box::new("coerced"))
    }

    #[transactional]
    async fn doom(&self) -> Result<()> {
        set_rollback_only("no")
    }
}

#[tokio::test]
async fn generic_and_private_methods_with_early_returns_give_send_futures() {
    let env = Env::start().await;
    let mut shop = Shop {
        client: Client::new(env.server.endpoint()).unwrap(),
        sold: 0,
    };
    let sales = tokio::spawn(async move {
        let early = shop.sell(1, "").await.unwrap().to_string();
        (early, shop.sell(2_u8, "note").await.unwrap().to_string())
    });
    assert_eq!(sales.await.unwrap(), ("0".into(), "1".into()));
    env.db.assert_items(&[1, 2, 100]).await;
}

#[tokio::test]
async fn the_name_defaults_to_the_path_of_the_function() {
    with_client(&[], async |_| {
        let shop = Shop {
            client: Client::current()?,
            sold: 0,
        };
        let error = refused(
            scope(Required, || shop.doom()).await,
            Reason::UnexpectedRollback,
        );
        assert_eq!(
            error.metadata("marked_by"),
            Some("client::attribute::Shop::doom")
        );
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn every_option_reaches_the_server() {
    #[transactional(isolation = Serializable, read_only, require_primary, label = "a", label = "b", data_source = "primary")]
    async fn settings() -> Result<String> {
        let both = "select current_setting('transaction_isolation') || current_setting('transaction_read_only')";
        sql(both).fetch_one().await?.get(0)
    }

    #[transactional(idempotency_key = format!("order-{key}"))]
    async fn once(key: i64) -> Result<String> {
        insert(key).await?;
        Ok(transaction_id())
    }

    #[transactional(timeout = "50ms")]
    async fn slow() -> Result<u64> {
        sql("select pg_sleep(60)").execute().await
    }

    #[transactional(data_source = "missing")]
    async fn elsewhere() -> Result<()> {
        Ok(())
    }

    with_client(&[], async |_| {
        assert_eq!(settings().await?, "serializableon");
        let winner = once(1).await?;
        let repeat = refused(once(1).await, Reason::AlreadyCommitted);
        assert_eq!(repeat.transaction_id(), Some(&*winner));
        assert_eq!(
            Client::current()?.outcome_of(&winner).await?,
            Outcome::Committed
        );
        assert_eq!(
            Client::current()?.outcome_of_key("order-1").await?,
            Outcome::Committed
        );
        refused(slow().await, Reason::TransactionTimedOut);
        refused(elsewhere().await, Reason::InvalidRequest);
        Ok(())
    })
    .await;
}

#[transactional(no_rollback_for = error if error.is::<std::fmt::Error>())]
async fn fail_with(key: i64, error: anyhow::Error, doomed: bool) -> anyhow::Result<()> {
    insert(key).await?;
    if doomed {
        raise("22000").await.unwrap_err();
    }
    Err(error)
}

#[tokio::test]
async fn a_guard_picks_among_anyhow_errors_and_the_caller_gets_the_original() {
    with_client(&[], async |env| {
        assert!(
            fail_with(1, std::fmt::Error.into(), false)
                .await
                .unwrap_err()
                .is::<std::fmt::Error>()
        );
        assert_eq!(
            fail_with(2, anyhow::anyhow!("other"), false)
                .await
                .unwrap_err()
                .to_string(),
            "other"
        );
        env.db.assert_items(&[1]).await;
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn a_failed_commit_replaces_an_error_that_was_to_commit_and_names_it() {
    with_client(&[], async |env| {
        let error: Error = fail_with(1, std::fmt::Error.into(), true)
            .await
            .unwrap_err()
            .downcast()?;
        assert_eq!(error.reason(), Reason::UnexpectedRollback);
        assert_eq!(error.original(), Some(&*std::fmt::Error.to_string()));
        env.db.assert_items(&[]).await;
        Ok(())
    })
    .await;
}

//! Diesel's typed queries.

use std::{
    io::Write,
    sync::{Arc, Mutex},
};

use ::diesel::{
    self as diesel,
    connection::InstrumentationEvent,
    deserialize::{self, FromSql, FromSqlRow},
    expression::AsExpression,
    pg::{Pg, PgValue},
    prelude::{
        ExpressionMethods, Insertable, OptionalExtension, QueryDsl, QueryResult, Queryable,
        QueryableByName,
    },
    result::{DatabaseErrorKind, Error as DieselError},
    serialize::{self, IsNull, Output, ToSql},
    sql_types::{Integer, Nullable, SqlType, Text},
};
use diesel_async::{AsyncConnection, RunQueryDsl, SimpleAsyncConnection};
use txcoord_client::diesel::{Connection, cause};

use crate::fixture::*;

const SCHEMA: &str = "
    create type mood as enum ('calm', 'wild'); -- a comment; with a semicolon
    create table pet (id int primary key check (id > 0), name text, mood mood not null,
                      past mood[] not null, facts jsonb not null, item int references item);";

#[derive(SqlType, diesel::query_builder::QueryId)]
#[diesel(postgres_type(name = "mood"))]
pub struct MoodType;

#[derive(Clone, Debug, PartialEq, AsExpression, FromSqlRow)]
#[diesel(sql_type = MoodType)]
enum Mood {
    Calm,
    Wild,
}

impl ToSql<MoodType, Pg> for Mood {
    fn to_sql<'b>(&'b self, out: &mut Output<'b, '_, Pg>) -> serialize::Result {
        out.write_all(if *self == Self::Calm {
            b"calm"
        } else {
            b"wild"
        })?;
        Ok(IsNull::No)
    }
}

impl FromSql<MoodType, Pg> for Mood {
    fn from_sql(value: PgValue<'_>) -> deserialize::Result<Self> {
        Ok(if value.as_bytes() == b"calm" {
            Self::Calm
        } else {
            Self::Wild
        })
    }
}

diesel::table! {
    use diesel::sql_types::*;
    use super::MoodType;

    pet {
        id -> Integer,
        name -> Nullable<Text>,
        mood -> MoodType,
        past -> Array<MoodType>,
        facts -> Jsonb,
        item -> Nullable<Integer>,
    }
}

diesel::table! {
    item (k) {
        k -> Integer,
    }
}

#[derive(Clone, Debug, PartialEq, Insertable, Queryable)]
#[diesel(table_name = pet, treat_none_as_default_value = false)]
struct Pet {
    id: i32,
    name: Option<String>,
    mood: Mood,
    past: Vec<Mood>,
    facts: serde_json::Value,
    item: Option<i32>,
}

fn a_pet(id: i32) -> Pet {
    let (past, facts) = (vec![Mood::Wild, Mood::Calm], serde_json::json!({"legs": 4}));
    Pet {
        id,
        name: None,
        mood: Mood::Calm,
        past,
        facts,
        item: None,
    }
}

async fn add(connection: &mut Connection, key: i32) -> QueryResult<()> {
    diesel::insert_into(item::table)
        .values(item::k.eq(key))
        .execute(connection)
        .await
        .map(drop)
}

#[tokio::test]
async fn typed_queries_run_in_the_current_scope() {
    #[derive(QueryableByName)]
    struct Named {
        #[diesel(sql_type = Nullable<Text>)]
        name: Option<String>,
    }

    #[transactional]
    async fn work(db: &mut Connection) -> QueryResult<()> {
        db.batch_execute(SCHEMA).await?;
        let pets = vec![a_pet(1), a_pet(2)];
        assert_eq!(
            diesel::insert_into(pet::table)
                .values(&pets)
                .get_results::<Pet>(db)
                .await?,
            pets
        );
        let upsert = diesel::insert_into(pet::table)
            .values(a_pet(2))
            .on_conflict(pet::id)
            .do_update();
        assert_eq!(
            upsert
                .set((pet::mood.eq(Mood::Wild), pet::name.eq("Rex")))
                .execute(db)
                .await?,
            1
        );
        let wild = pet::table
            .filter(pet::mood.eq_any(vec![Mood::Wild]))
            .select(pet::id)
            .for_update();
        assert_eq!(wild.load::<i32>(db).await?, [2]);
        assert_eq!(pet::table.find(9).first::<Pet>(db).await.optional()?, None);
        let raw = diesel::sql_query("select id, name from pet where id = $1 and $2 is null");
        let named: Named = raw
            .bind::<Integer, _>(2)
            .bind::<Nullable<Text>, _>(None::<&str>)
            .get_result(db)
            .await?;
        assert_eq!(named.name.as_deref(), Some("Rex"));
        Ok(set_rollback_only("undo")?)
    }

    with_client(&[], async |env| {
        // The type gets another OID each time.
        let twice = async {
            let mut db = Connection::new();
            work(&mut db).await?;
            work(&mut db).await
        };
        tokio::spawn(carry(twice)).await??;
        assert_eq!(env.db.text("select to_regclass('pet')").await, "NULL");
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn error_kinds_and_constraints_are_kept() {
    with_client(&[], async |_| {
        let db = &mut Connection::new();
        let missing = diesel::insert_into(pet::table)
            .values(a_pet(1))
            .execute(db)
            .await;
        assert!(
            missing
                .unwrap_err()
                .to_string()
                .contains("no type \"mood\"")
        );
        db.batch_execute(SCHEMA).await?;
        diesel::insert_into(pet::table)
            .values(a_pet(1))
            .execute(db)
            .await?;
        for (row, expected, constraint) in [
            (a_pet(1), DatabaseErrorKind::UniqueViolation, "pet_pkey"),
            (a_pet(0), DatabaseErrorKind::CheckViolation, "pet_id_check"),
            (
                Pet {
                    item: Some(9),
                    ..a_pet(2)
                },
                DatabaseErrorKind::ForeignKeyViolation,
                "pet_item_fkey",
            ),
        ] {
            let result = diesel::insert_into(pet::table)
                .values(row)
                .execute(db)
                .await;
            let Err(DieselError::DatabaseError(kind, about)) = result else {
                panic!("{result:?}")
            };
            assert_eq!(
                (kind, about.constraint_name()),
                (expected, Some(constraint))
            );
            assert!(about.details().is_some() && about.sqlstate().is_some());
        }
        let read_only = transaction(Definition::new().read_only(true))
            .run(|| add(db, 1))
            .await;
        assert!(matches!(
            read_only,
            Err(DieselError::DatabaseError(
                DatabaseErrorKind::ReadOnlyTransaction,
                _
            ))
        ));
        let swallowed = db
            .transaction(async |db| {
                add(db, 1)
                    .await
                    .and(add(db, 1).await)
                    .or(QueryResult::Ok(()))
            })
            .await;
        assert_eq!(
            cause(&swallowed.unwrap_err()).map(Error::reason),
            Some(Reason::UnexpectedRollback)
        );
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn transactions_are_scopes_and_nested_ones_are_savepoints() {
    let env = Env::start().await;
    let mut db = Connection::establish(&env.server.endpoint()).await.unwrap();
    let events = Arc::new(Mutex::new(Vec::new()));
    let seen = Arc::clone(&events);
    db.set_instrumentation(move |event: InstrumentationEvent<'_>| {
        let mut seen = seen.lock().unwrap();
        match event {
            InstrumentationEvent::BeginTransaction { depth, .. } => {
                seen.push(format!("begin {depth}"))
            }
            InstrumentationEvent::FinishQuery { error: Some(_), .. } => seen.push("failed".into()),
            _ => {}
        }
    });
    let work = async move {
        db.transaction(async |db| {
            add(db, 1).await?;
            let inner = db.transaction(async |db| {
                assert_eq!(kind(), Some(ScopeKind::Savepoint));
                insert(2).await?;
                add(db, 1).await
            });
            inner.await.unwrap_err();
            QueryResult::Ok(scope(Mandatory, || insert(3)).await?)
        })
        .await
    };
    tokio::spawn(work).await.unwrap().unwrap();
    env.db.assert_items(&[1, 3]).await;
    assert_eq!(*events.lock().unwrap(), ["begin 1", "begin 2", "failed"]);
}

#[tokio::test]
async fn a_test_transaction_never_commits() {
    with_client(&[], async |env| {
        let mut db = Connection::new();
        db.test_transaction(async |db| add(db, 1).await).await;
        db.begin_test_transaction().await?;
        add(&mut db, 2).await?;
        db.transaction(async |db| add(db, 3).await).await?;
        assert_eq!(
            item::table
                .select(item::k)
                .order(item::k)
                .load::<i32>(&mut db)
                .await?,
            [2, 3]
        );
        drop(db);
        env.db.until_no_transaction().await;
        env.db.assert_items(&[]).await;
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn pipelined_queries_run_in_order() {
    with_client(&[], async |_| {
        let db = Connection::new();
        let both = transaction(Required).run(async || {
            let write = diesel::insert_into(item::table)
                .values(item::k.eq(1))
                .execute(&mut &db);
            let read = item::table.count().get_result::<i64>(&mut &db);
            futures_util::future::try_join(write, read).await
        });
        assert_eq!(both.await?, (1, 1));
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn a_script_is_split_only_between_statements_and_is_all_or_nothing() {
    with_client(&[], async |env| {
        let mut db = Connection::new();
        let script = r#";
            insert into item select length('é;''') as "a;""b"; /* x; /* y; */ z; */
            insert into item select length(E'\';;;;') as a$b$;
            create function seven() returns int language plpgsql as $f$ begin return length($$;$$) + 6; end $f$;
            create function eight() returns int begin atomic select 1; select case when true then 8 end; end;
            create table other (k int);
            create rule both_rows as on insert to other do (insert into item values (seven()); insert into item values (eight()));
            insert into other values (0) -- the end;"#;
        db.batch_execute(script).await?;
        db.batch_execute(" -- nothing").await?;
        for broken in ["select 1 / 0", "select 'open", "/* open", "select $a$ open", "commit"] {
            db.batch_execute(&format!("delete from item; {broken}")).await.unwrap_err();
        }
        env.db.assert_items(&[3, 5, 7, 8]).await;
        Ok(())
    })
    .await;
}

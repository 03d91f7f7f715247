create table by_flyway as select 1 as a from pg_sleep(1);

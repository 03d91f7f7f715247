--liquibase formatted sql

--changeset test:1
create table by_liquibase as select 1 as b from pg_sleep(1);

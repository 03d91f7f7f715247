create sequence purchase_seq increment 50;
create table purchase (
    id bigint primary key,
    version int not null,
    customer text not null,
    note text not null
);

create sequence line_seq increment 50;
create table line (
    id bigint primary key,
    purchase_id bigint not null references purchase on delete cascade,
    item text not null,
    count int not null
);

create table audit (event text not null);

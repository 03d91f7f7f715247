-- Writing transactions set it to their id, to show after a crash which ids were never given out again.
CREATE SEQUENCE id_mark MINVALUE 0;

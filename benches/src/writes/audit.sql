-- The audit trigger that most applications have, kept lean: its log has no index but the key.
CREATE TABLE audit_log (
  id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
  transaction_id xid8 NOT NULL,
  changed_at timestamptz NOT NULL,
  role text NOT NULL,
  relation regclass NOT NULL,
  action text NOT NULL,
  old_row jsonb,
  new_row jsonb
);

CREATE FUNCTION audit() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
  INSERT INTO audit_log (transaction_id, changed_at, role, relation, action, old_row, new_row)
  VALUES (pg_current_xact_id(), now(), session_user, TG_RELID, TG_OP, to_jsonb(OLD), to_jsonb(NEW));
  RETURN NULL;
END $$;

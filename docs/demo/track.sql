ALTER TABLE pgbench_accounts ADD updated_at timestamptz;
CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql
    AS $$ BEGIN NEW.updated_at = now(); RETURN NEW; END $$;
CREATE TRIGGER touch BEFORE UPDATE ON pgbench_accounts FOR EACH ROW EXECUTE FUNCTION touch();

SELECT prov_track('pgbench_accounts'), prov_track('pgbench_tellers'),
       prov_track('pgbench_branches'), prov_track('pgbench_history') \g /dev/null

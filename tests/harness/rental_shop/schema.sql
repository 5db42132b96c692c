CREATE TABLE film (
    id int PRIMARY KEY, title text NOT NULL, blurb text, rate numeric(6, 2) NOT NULL CHECK (rate > 0),
    words tsvector, updated_at timestamptz NOT NULL DEFAULT now());
CREATE TABLE disc (
    id int PRIMARY KEY, film int NOT NULL REFERENCES film ON DELETE CASCADE,
    is_out boolean NOT NULL DEFAULT false, updated_at timestamptz NOT NULL DEFAULT now());
CREATE TABLE customer (
    id int PRIMARY KEY, email text NOT NULL UNIQUE, tier text NOT NULL DEFAULT 'plain',
    owes numeric(8, 2) NOT NULL DEFAULT 0, updated_at timestamptz NOT NULL DEFAULT now());
CREATE TABLE rental (
    id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, ticket int NOT NULL UNIQUE,
    disc int NOT NULL REFERENCES disc ON DELETE CASCADE,
    customer int NOT NULL REFERENCES customer ON DELETE CASCADE,
    price numeric(6, 2) NOT NULL, due int NOT NULL, returned int,
    updated_at timestamptz NOT NULL DEFAULT now());
CREATE TABLE payment (
    id bigserial, hour int, rental int REFERENCES rental ON DELETE SET NULL,
    customer int REFERENCES customer ON DELETE CASCADE, amount numeric(6, 2) NOT NULL,
    paid_at timestamptz NOT NULL DEFAULT now(), PRIMARY KEY (id, hour)) PARTITION BY RANGE (hour);
CREATE TABLE payment_morning PARTITION OF payment FOR VALUES FROM (0) TO (12);
CREATE TABLE payment_afternoon PARTITION OF payment FOR VALUES FROM (12) TO (17);
CREATE TABLE payment_evening PARTITION OF payment FOR VALUES FROM (17) TO (MAXVALUE);
CREATE TABLE takings (hour int PRIMARY KEY, total numeric(8, 2) NOT NULL);
CREATE TABLE demand (film int PRIMARY KEY REFERENCES film ON DELETE CASCADE, requests int NOT NULL);
CREATE TABLE job (
    id bigserial PRIMARY KEY, kind text NOT NULL, ticket int NOT NULL,
    rental int REFERENCES rental ON DELETE CASCADE, worker text,
    updated_at timestamptz NOT NULL DEFAULT now(), UNIQUE (ticket, kind));
CREATE INDEX ON disc (film);
CREATE INDEX ON rental (customer);
CREATE INDEX ON job (ticket) WHERE worker IS NULL;

CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    NEW.updated_at := now();
    RETURN NEW;
END $$;
CREATE TRIGGER touch BEFORE UPDATE ON film FOR EACH ROW EXECUTE FUNCTION touch();
CREATE TRIGGER touch BEFORE UPDATE ON disc FOR EACH ROW EXECUTE FUNCTION touch();
CREATE TRIGGER touch BEFORE UPDATE ON customer FOR EACH ROW EXECUTE FUNCTION touch();
CREATE TRIGGER touch BEFORE UPDATE ON rental FOR EACH ROW EXECUTE FUNCTION touch();
CREATE TRIGGER touch BEFORE UPDATE ON job FOR EACH ROW EXECUTE FUNCTION touch();
CREATE TRIGGER words BEFORE INSERT OR UPDATE ON film FOR EACH ROW
    EXECUTE FUNCTION tsvector_update_trigger(words, 'pg_catalog.english', title, blurb);

CREATE FUNCTION follow_rental() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF TG_OP = 'INSERT' THEN
        INSERT INTO job (kind, ticket, rental) VALUES ('receipt', NEW.ticket, NEW.id);
    END IF;
    IF NEW.price IS DISTINCT FROM OLD.price THEN
        UPDATE customer SET owes = owes + coalesce(NEW.price, 0) - coalesce(OLD.price, 0)
        WHERE id = coalesce(NEW.customer, OLD.customer);
    END IF;
    UPDATE disc SET is_out = EXISTS (SELECT FROM rental r WHERE r.disc = disc.id AND r.returned IS NULL)
    WHERE id = coalesce(NEW.disc, OLD.disc);
    RETURN NULL;
END $$;
CREATE TRIGGER follow AFTER INSERT OR UPDATE OR DELETE ON rental
    FOR EACH ROW EXECUTE FUNCTION follow_rental();

CREATE FUNCTION book(payer int, at_hour int, sum numeric) RETURNS void LANGUAGE sql AS $$
    UPDATE customer SET owes = owes - sum WHERE id = payer;
    INSERT INTO takings VALUES (at_hour, sum)
    ON CONFLICT (hour) DO UPDATE SET total = takings.total + excluded.total;
$$;
CREATE FUNCTION follow_payment() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF TG_OP <> 'INSERT' THEN PERFORM book(OLD.customer, OLD.hour, -OLD.amount); END IF;
    IF TG_OP <> 'DELETE' THEN PERFORM book(NEW.customer, NEW.hour, NEW.amount); END IF;
    RETURN NULL;
END $$;
CREATE TRIGGER follow AFTER INSERT OR UPDATE OF hour, amount OR DELETE ON payment
    FOR EACH ROW EXECUTE FUNCTION follow_payment();

-- Takes a disc back, adds a fee for each hour that it is late, and collects what is unpaid.
CREATE PROCEDURE check_in(shown int, at_hour int) LANGUAGE plpgsql AS $$
DECLARE
    loan record;
    unpaid numeric;
BEGIN
    UPDATE rental SET returned = at_hour, price = price + 0.5 * greatest(at_hour - due, 0)
    WHERE ticket = shown AND returned IS NULL RETURNING id, customer, price INTO loan;
    IF NOT FOUND THEN RETURN; END IF;
    SELECT loan.price - coalesce(sum(amount), 0) INTO unpaid FROM payment WHERE rental = loan.id;
    IF unpaid > 0 THEN
        INSERT INTO payment (hour, rental, customer, amount) VALUES (at_hour, loan.id, loan.customer, unpaid);
    END IF;
END $$;

INSERT INTO film (id, title, blurb, rate)
SELECT n, title, 'A story of ' || lower(title), 2 + n % 3
FROM unnest('{Harbours,Glaciers,Lanterns,Orchards,Comets,Bridges,Deserts,Violins}'::text[])
     WITH ORDINALITY f (title, n);
INSERT INTO disc (id, film) SELECT film.id * 10 + n, film.id FROM film, generate_series(1, 3) n;
INSERT INTO customer (id, email, tier)
SELECT n, 'customer' || n || '@example.com', CASE n % 4 WHEN 0 THEN 'gold' ELSE 'plain' END
FROM generate_series(1, 8) n;

-- The TPC-C tables and their initial population (clauses 1.3 and 4.3 of the specification).
CREATE SCHEMA input;
SET search_path = input;
SELECT setseed(0);

CREATE FUNCTION uniform(low int, high int) RETURNS int
RETURN low + floor(random() * (high - low + 1))::int;

-- A random piece of a fixed string: a hash for each of six million values would double the load.
CREATE FUNCTION a_string(shortest int, longest int) RETURNS text
RETURN encode(substr(repeat(encode(sha512('tpcc'), 'hex'), 5)::bytea,
                     uniform(1, 128), uniform(shortest, longest)), 'escape');

CREATE FUNCTION zip() RETURNS text
RETURN lpad(uniform(0, 9999)::text, 4, '0') || '11111';

CREATE FUNCTION brand_data() RETURNS text
RETURN CASE WHEN random() < 0.1 THEN a_string(9, 21) || 'ORIGINAL' || a_string(9, 21)
            ELSE a_string(26, 50) END;

CREATE FUNCTION last_name(number int) RETURNS text IMMUTABLE
RETURN (SELECT s[number / 100 + 1] || s[number / 10 % 10 + 1] || s[number % 10 + 1]
        FROM CAST('{BAR,OUGHT,ABLE,PRI,PRES,ESE,ANTI,CALLY,ATION,EING}' AS text[]) s);

CREATE TABLE item (
  i_id int, i_im_id int, i_name varchar(24), i_price numeric(5, 2), i_data varchar(50));
CREATE TABLE warehouse (
  w_id int, w_name varchar(10), w_street_1 varchar(20), w_street_2 varchar(20), w_city varchar(20),
  w_state char(2), w_zip char(9), w_tax numeric(4, 4), w_ytd numeric(12, 2));
CREATE TABLE stock (
  s_i_id int, s_w_id int, s_quantity int,
  s_dist_01 char(24), s_dist_02 char(24), s_dist_03 char(24), s_dist_04 char(24), s_dist_05 char(24),
  s_dist_06 char(24), s_dist_07 char(24), s_dist_08 char(24), s_dist_09 char(24), s_dist_10 char(24),
  s_ytd int, s_order_cnt int, s_remote_cnt int, s_data varchar(50));
CREATE TABLE district (
  d_id int, d_w_id int, d_name varchar(10), d_street_1 varchar(20), d_street_2 varchar(20),
  d_city varchar(20), d_state char(2), d_zip char(9), d_tax numeric(4, 4), d_ytd numeric(12, 2),
  d_next_o_id int);
CREATE TABLE customer (
  c_id int, c_d_id int, c_w_id int, c_first varchar(16), c_middle char(2), c_last varchar(16),
  c_street_1 varchar(20), c_street_2 varchar(20), c_city varchar(20), c_state char(2), c_zip char(9),
  c_phone char(16), c_since timestamp, c_credit char(2), c_credit_lim numeric(12, 2),
  c_discount numeric(4, 4), c_balance numeric(12, 2), c_ytd_payment numeric(12, 2),
  c_payment_cnt int, c_delivery_cnt int, c_data varchar(500));
CREATE TABLE history (
  h_c_id int, h_c_d_id int, h_c_w_id int, h_d_id int, h_w_id int, h_date timestamp,
  h_amount numeric(6, 2), h_data varchar(24));
CREATE TABLE orders (
  o_id int, o_d_id int, o_w_id int, o_c_id int, o_entry_d timestamp, o_carrier_id int, o_ol_cnt int,
  o_all_local int);
CREATE TABLE new_order (no_o_id int, no_d_id int, no_w_id int);
CREATE TABLE order_line (
  ol_o_id int, ol_d_id int, ol_w_id int, ol_number int, ol_i_id int, ol_supply_w_id int,
  ol_delivery_d timestamp, ol_quantity int, ol_amount numeric(6, 2), ol_dist_info char(24));

-- The specification has 100,000 items, and 3,000 customers in each district.
CREATE PROCEDURE populate(warehouses int, items int, customers int)
BEGIN ATOMIC
  INSERT INTO item
  SELECT i, uniform(1, 10000), a_string(14, 24), uniform(100, 10000) / 100.0, brand_data()
  FROM generate_series(1, items) i;

  INSERT INTO warehouse
  SELECT w, a_string(6, 10), a_string(10, 20), a_string(10, 20), a_string(10, 20), a_string(2, 2),
         zip(), uniform(0, 2000) / 10000.0, 300000
  FROM generate_series(1, warehouses) w;

  INSERT INTO stock
  SELECT generate_series(1, items), w_id, uniform(10, 100),
         a_string(24, 24), a_string(24, 24), a_string(24, 24), a_string(24, 24), a_string(24, 24),
         a_string(24, 24), a_string(24, 24), a_string(24, 24), a_string(24, 24), a_string(24, 24),
         0, 0, 0, brand_data()
  FROM warehouse;

  INSERT INTO district
  SELECT generate_series(1, 10), w_id, a_string(6, 10), a_string(10, 20), a_string(10, 20),
         a_string(10, 20), a_string(2, 2), zip(), uniform(0, 2000) / 10000.0, 30000, customers + 1
  FROM warehouse;

  INSERT INTO customer
  SELECT c, d_id, d_w_id, a_string(8, 16), 'OE',
         last_name(CASE WHEN c <= 1000 THEN c - 1
                        ELSE ((uniform(0, 255) | uniform(0, 999)) + 157) % 1000 END),
         a_string(10, 20), a_string(10, 20), a_string(10, 20), a_string(2, 2), zip(),
         uniform(10000000, 99999999)::text || uniform(10000000, 99999999), '2024-01-01',
         CASE WHEN random() < 0.1 THEN 'BC' ELSE 'GC' END, 50000, uniform(0, 5000) / 10000.0,
         -10, 10, 1, 0, a_string(300, 500)
  FROM (SELECT d_id, d_w_id, generate_series(1, customers) AS c FROM district) numbered;

  INSERT INTO history
  SELECT c_id, c_d_id, c_w_id, c_d_id, c_w_id, c_since, 10, a_string(12, 24) FROM customer;

  INSERT INTO orders
  SELECT o, c_d_id, c_w_id, c_id, c_since, CASE WHEN o <= customers * 0.7 THEN uniform(1, 10) END,
         uniform(5, 15), 1
  FROM (SELECT c_id, c_d_id, c_w_id, c_since,
               row_number() OVER (PARTITION BY c_w_id, c_d_id ORDER BY random()) AS o
        FROM customer) shuffled;

  INSERT INTO new_order SELECT o_id, o_d_id, o_w_id FROM orders WHERE o_carrier_id IS NULL;

  INSERT INTO order_line
  SELECT o_id, o_d_id, o_w_id, generate_series(1, o_ol_cnt), uniform(1, items), o_w_id,
         CASE WHEN o_carrier_id IS NOT NULL THEN o_entry_d END, 5,
         CASE WHEN o_carrier_id IS NULL THEN uniform(1, 999999) / 100.0 ELSE 0 END, a_string(24, 24)
  FROM orders;
END;

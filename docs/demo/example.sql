-- The running example of Bourhis, Deutch and Moskovitch's paper.
CREATE EXTENSION upprov;
CREATE TABLE products (product text, category text, price int, tag text);
INSERT INTO products VALUES
  ('Kids mnt bike', 'Sport', 120, 'p1'), ('Tennis Racket', 'Sport', 70, 'p2'),
  ('Kids mnt bike', 'Kids', 120, 'p3'), ('Children sneakers', 'Fashion', 40, 'p4');
SELECT prov_track('products', label_column => 'tag') \g /dev/null
ALTER TABLE products DROP COLUMN tag;

BEGIN; SET LOCAL upprov.label = 'p';
UPDATE products SET category = 'Sport' WHERE product = 'Kids mnt bike' AND category = 'Kids';
UPDATE products SET category = 'Bicycles' WHERE product = 'Kids mnt bike' AND category = 'Sport';
COMMIT;
BEGIN; SET LOCAL upprov.label = 'q';
UPDATE products SET price = 50 WHERE category = 'Sport';
COMMIT;

SELECT * FROM prov_annotated(NULL::products) ORDER BY 1, 2, 3;

-- Without p, q finds a bike in Sport: a row at 50 that never existed.
SELECT product, category, price FROM prov_what_if(NULL::products, prov_without('p')) ORDER BY 1, 2;

-- All that history stores, less the moments and OIDs, which differ from run to run.
SELECT 'table', id, relation, exact_only, first_row, end_row FROM upprov.tables ORDER BY id;
SELECT 'column', * FROM upprov.columns ORDER BY table_id, position;
SELECT 'exclusion', * FROM upprov.exclusions ORDER BY table_id, position;
SELECT 'inputs', table_id, forgot, rows, checksums FROM upprov.inputs ORDER BY table_id;
SELECT 'label', * FROM upprov.row_labels ORDER BY row_id;
SELECT 'shape', id, table_id, CASE masked WHEN definition::text THEN digest END, masked
FROM upprov.shapes, regexp_replace(definition::text, '(636f696419)....', '\1oid', 'g') masked
ORDER BY id;
SELECT 'transaction', id, part, statements, rows, tables, label, actor, locators,
    regexp_replace(regexp_replace(records::text, '(09[0-9a-f]{14}){2}', 'starts', 'g'),
        '([89a-f][0-9a-f]){7}0[1-7]', 'position', 'g')
FROM upprov.transactions ORDER BY id, part;
SELECT 'journal', key, row_key, transaction, part, table_id,
    regexp_replace(body::text, '(09[0-9a-f]{14}){2}', 'starts', 'g')
FROM upprov.journal ORDER BY position, body, key;
SELECT 'directory', bucket, substr(entries, 1, 2 + 4 * get_byte(entries, 1))
FROM upprov.directory ORDER BY bucket, through;
SELECT 'undo', * FROM upprov.undos ORDER BY 2, 3, 4, 5, 6, 7;

-- Each public object of the extension, and whether it has a comment.
SELECT concat_ws(' ', o.type, coalesce(
           (SELECT format('%s(%s) returns %s', proname, pg_get_function_arguments(oid),
                          pg_get_function_result(oid))
            FROM pg_proc WHERE (tableoid, oid) = (classid, objid)),
           replace(o.identity, 'public.', ''))),
       obj_description(objid, classid::regclass::name) IS NOT NULL
FROM pg_depend, pg_identify_object(classid, objid, 0) o
WHERE deptype = 'e' AND refobjid = (SELECT oid FROM pg_extension WHERE extname = 'upprov')
  AND o.schema IS DISTINCT FROM 'upprov' AND o.identity NOT LIKE '(upprov.%'
  -- Only some versions of PostgreSQL count array and row types as members.
  AND NOT EXISTS (SELECT FROM pg_type WHERE (tableoid, oid) = (classid, objid)
                                        AND (typelem <> 0 OR typrelid <> 0))
UNION ALL
SELECT format('column %s of %s: %s %s', attnum, relname, attname, format_type(atttypid, NULL)), true
FROM pg_attribute JOIN pg_class c ON c.oid = attrelid
WHERE relnamespace = 'public'::regnamespace AND relkind = 'v' AND attnum > 0
UNION ALL
SELECT format('setting %s %s default %L', name, vartype, boot_val), short_desc <> ''
FROM pg_settings WHERE name LIKE 'upprov.%';

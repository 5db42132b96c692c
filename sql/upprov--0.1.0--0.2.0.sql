\echo Use "ALTER EXTENSION upprov UPDATE" to load this file. \quit

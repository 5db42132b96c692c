//! Alembic's autogenerate, and the migrations that it writes.

use crate::trial::assert_same_and_undoable;
use upprov_tests::output_of;

#[test]
fn autogenerate_upgrade_and_downgrade() {
    assert_same_and_undoable(|site| {
        let project = tempfile::tempdir().unwrap();
        let alembic = |steps: &[&str]| {
            let mut python = site.python();
            python.current_dir(&project);
            output_of(
                python
                    .args(["-c", include_str!("library_schema.py")])
                    .args(steps),
            )
        };
        let mut printed = alembic(&["first"]);
        site.run(
            "INSERT INTO authors (name, born) VALUES ('Austen', 1775), ('Eliot', 1819);
             INSERT INTO books (author_id, title, price, state)
             VALUES (1, 'Emma', 10, 'new'), (1, 'Persuasion', 20, 'used'), (2, 'Romola', 30, 'new');
             INSERT INTO visits VALUES (1), (1), (2)",
        );
        site.mistake(
            "UPDATE books SET price = 0, state = 'used'; DELETE FROM books WHERE id = 2;
             DELETE FROM visits WHERE book = 1",
        );
        printed += &alembic(&["second", "back", "forth", "check"]);
        site.run("UPDATE books SET price = price + 0.5");
        assert!(
            printed.contains("op.alter_column('books', 'price'"),
            "{printed}"
        );
        assert!(printed.ends_with("differences: []\n"), "{printed}");
        printed
    });
}

//! A Django project with one application, `app`, on a test's database.

use crate::{Db, output_of};
use std::fs;
use tempfile::TempDir;

pub struct Django<'db> {
    db: &'db Db,
    project: TempDir,
}

impl<'db> Django<'db> {
    /// Creates the tables of `models`, the text of `app/models.py`. A model `Order` gets `app_order`.
    #[track_caller]
    pub fn new(db: &'db Db, models: &str) -> Self {
        let project = TempDir::new_in(db.cluster().directory()).expect("a temporary directory");
        fs::create_dir_all(project.path().join("app/migrations")).expect("it is writable");
        let django = Self { db, project };
        django.write("manage.py", include_str!("manage.py"));
        django.write("app/__init__.py", "");
        django.write("app/migrations/__init__.py", "");
        django.migrate_to(models);
        django
    }

    /// Replaces the models, and makes and applies their migration. Returns what Django printed.
    #[track_caller]
    pub fn migrate_to(&self, models: &str) -> String {
        self.write("app/models.py", models);
        self.run(
            "from django.core.management import call_command
call_command('makemigrations', interactive=False)
__import__('importlib').invalidate_caches()
call_command('migrate')",
        )
    }

    /// Runs Python that can import from `app.models`, and returns what it printed.
    #[track_caller]
    pub fn run(&self, script: &str) -> String {
        self.write("script.py", script);
        self.manage(&["shell", "--command", "import script"])
    }

    /// Runs a command of `manage.py` that must succeed, and returns what it printed.
    #[track_caller]
    pub fn manage(&self, arguments: &[&str]) -> String {
        let mut python = self.db.python();
        python.current_dir(&self.project).arg("manage.py");
        output_of(python.args(arguments))
    }

    fn write(&self, path: &str, text: &str) {
        fs::write(self.project.path().join(path), text).expect("the project is writable");
    }
}

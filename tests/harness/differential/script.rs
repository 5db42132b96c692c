//! A random history and the what-ifs to ask of it, as plain text that needs no server.

use super::step::{Action, Command, Step, forget_before};
use crate::Tracking;

/// The role that policies apply to. It belongs to the cluster.
pub const CREATE_ROLE: &str =
    "DO $$ BEGIN CREATE ROLE clerk; EXCEPTION WHEN duplicate_object THEN END $$";

pub const CREATE_SCHEMAS: &str = "CREATE SCHEMA app; CREATE SCHEMA aside;
SET search_path = app, public; SET jit = off; GRANT USAGE ON SCHEMA app, aside TO clerk";

pub const GRANT: &str = "GRANT ALL ON ALL TABLES IN SCHEMA app, aside TO clerk";

pub const TRACKED: &str = "pg_class WHERE relnamespace = 'app'::regnamespace \
     AND relkind IN ('r', 'p') AND NOT relispartition";

/// A few steps, and then what-ifs that switch off only those. They are few because one caveat hides
/// every other fault of its what-if.
#[derive(Clone)]
pub struct Episode {
    pub steps: Vec<Step>,
    /// For each, the numbers of the steps that are off.
    pub what_ifs: Vec<Vec<usize>>,
}

#[derive(Clone)]
pub struct Script {
    /// Runs before the tables are tracked.
    pub setup: Vec<String>,
    pub tracking: Tracking,
    /// A command that holds one of these texts reads a table without history.
    pub untracked_reads: Vec<String>,
    pub episodes: Vec<Episode>,
}

impl Script {
    /// The history up to the step `last`, with one what-if.
    pub fn only(&self, last: usize, off: &[usize]) -> Self {
        let mut script = self.retain(|step| step.number <= last);
        for episode in &mut script.episodes {
            episode.what_ifs.clear();
        }
        if let Some(episode) = script.episodes.last_mut() {
            episode.what_ifs.push(off.to_vec());
        }
        script
    }

    pub fn retain(&self, is_kept: impl Fn(&Step) -> bool) -> Self {
        let mut script = self.clone();
        for episode in &mut script.episodes {
            episode.steps.retain(&is_kept);
        }
        script.episodes.retain(|episode| !episode.steps.is_empty());
        script
    }

    pub fn steps(&self) -> impl Iterator<Item = &Step> {
        self.episodes.iter().flat_map(|episode| &episode.steps)
    }

    /// The commands of a step that writes.
    pub fn commands_mut(&mut self, number: usize) -> Option<&mut Vec<Command>> {
        let mut steps = self.episodes.iter_mut().flat_map(|e| &mut e.steps);
        match &mut steps.find(|step| step.number == number)?.action {
            Action::Write(transaction) => Some(&mut transaction.commands),
            _ => None,
        }
    }

    /// For `psql -X -f`, in an empty database.
    pub fn for_psql(&self) -> String {
        let mut lines = vec!["CREATE EXTENSION upprov".to_owned()];
        lines.extend([CREATE_ROLE, CREATE_SCHEMAS].map(String::from));
        lines.extend(self.setup.iter().cloned());
        let track = self.tracking.call("oid");
        lines.push(format!("{GRANT};\nSELECT {track} FROM {TRACKED}"));
        for episode in &self.episodes {
            for Step { number, action } in &episode.steps {
                let begin = format!("BEGIN; SET LOCAL upprov.label = 'p{number}'");
                match action {
                    Action::Write(transaction) | Action::Migrate(transaction) => {
                        let commands = transaction.commands.iter().map(Command::for_psql);
                        lines.extend(transaction.prelude.iter().cloned());
                        lines.push(format!("{begin}; {}COMMIT", commands.collect::<String>()));
                    }
                    Action::Undo(undone) => lines.push(format!(
                        "{begin}; SELECT * FROM prov_undo(prov_without({})); COMMIT",
                        names(undone.iter().copied())
                    )),
                    Action::Forget(first) => lines.push(forget_before(&names(*first..*number))),
                }
            }
            for off in episode.what_ifs.iter().filter(|off| !off.is_empty()) {
                let valuation = format!("prov_without({})", names(off.iter().copied()));
                lines.push(format!(
                    "SELECT format($$SELECT %1$L AS name, id, k, v FROM prov_what_if(NULL::%1$I, \
                     {valuation}) ORDER BY 2, 3, 4$$, relname) FROM {TRACKED} \\gexec\n\
                     SELECT * FROM prov_caveats({valuation})"
                ));
            }
        }
        lines.join(";\n") + ";\n"
    }
}

fn names(numbers: impl Iterator<Item = usize>) -> String {
    let names: Vec<String> = numbers.map(|number| format!("'p{number}'")).collect();
    names.join(", ")
}

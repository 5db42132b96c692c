//! Runs scripts on a tracked database and its untracked copy.

use super::keys::Keys;
use super::recording::{Fate, Recording};
use super::replay;
use super::script::{CREATE_ROLE, CREATE_SCHEMAS, Episode, GRANT, Script, Transaction};
use super::tables;
use super::verdict::{Verdict, is_intended, judge};
use crate::Db;

/// Dropped tables leave dead rows in the catalogs, which slow everything down.
const SCRIPTS_PER_DATABASE: usize = 20;

/// One what-if, judged.
pub struct Trial {
    pub episode: usize,
    pub off: Vec<usize>,
    pub verdict: Verdict,
    pub explanation: String,
    /// Whether the replay differs from the live tables.
    pub matters: bool,
}

pub struct Lab {
    db: Db,
    copy: Db,
    scripts: usize,
}

impl Lab {
    pub fn prepare_cluster() {
        Db::bare("").run(CREATE_ROLE);
    }

    pub fn new() -> Self {
        Self {
            db: Db::new(),
            copy: Db::bare(""),
            scripts: 0,
        }
    }

    pub fn run(&mut self, script: &Script) -> Vec<Trial> {
        if self.scripts == SCRIPTS_PER_DATABASE {
            *self = Self::new();
        }
        self.scripts += 1;
        for db in [&self.db, &self.copy] {
            db.run("DISCARD TEMP; DROP SCHEMA IF EXISTS app, aside CASCADE");
            let setup = script.setup.join(";");
            db.run(&format!("{CREATE_SCHEMAS}; {setup}; {GRANT}"));
        }
        let run = Run {
            lab: self,
            script,
            recording: Recording::start(&self.db),
            keys: Keys::read(&self.copy),
        };
        let episodes = script.episodes.iter().enumerate();
        episodes.flat_map(|(i, e)| run.episode(i, e)).collect()
    }
}

struct Run<'a> {
    lab: &'a Lab,
    script: &'a Script,
    recording: Recording<'a>,
    keys: Keys,
}

impl Run<'_> {
    fn episode(&self, place: usize, episode: &Episode) -> Vec<Trial> {
        let (copy, names) = (&self.lab.copy, &self.recording.tables);
        let transactions = episode.transactions.iter();
        let fates: Vec<(&Transaction, Fate)> =
            transactions.map(|t| (t, self.recording.run(t))).collect();
        let live = tables::read(&self.lab.db, names);
        let mut what_ifs = self.askable(episode);

        let mut trials = Vec::new();
        for (position, (transaction, fate)) in fates.iter().enumerate() {
            // The copy stands just before this transaction, so only later ones need replaying.
            for off in what_ifs.extract_if(.., |off| off[0] == transaction.number) {
                let later = fates[position..].iter().filter_map(|(later, fate)| {
                    let is_on = matches!(fate, Fate::Committed) && !off.contains(&later.number);
                    is_on.then_some(*later)
                });
                let replayed = replay::explore(copy, names, later);
                let (verdict, explanation) =
                    judge(&self.recording.ask(&off), &replayed, &self.keys);
                trials.push(Trial {
                    episode: place,
                    off,
                    verdict,
                    explanation,
                    matters: replayed.world != live,
                });
            }
            self.follow(transaction, fate);
        }
        assert!(
            live == tables::read(copy, names),
            "tracked tables end as {live:?}, unlike untracked ones, in\n{}",
            self.script.only(place, &[]).for_psql()
        );
        trials
    }

    /// The what-ifs, without the transactions that left nothing to switch off.
    fn askable(&self, episode: &Episode) -> Vec<Vec<usize>> {
        let recorded = self.recording.recorded();
        let mut what_ifs = episode.what_ifs.clone();
        for off in &mut what_ifs {
            off.retain(|number| recorded.contains(number));
        }
        what_ifs.retain(|off| !off.is_empty());
        what_ifs.sort();
        what_ifs.dedup();
        what_ifs
    }

    /// Takes the copy past a transaction, which must fare as it did on tracked tables.
    fn follow(&self, transaction: &Transaction, fate: &Fate) {
        let tracked = match fate {
            Fate::Committed => None,
            Fate::Failed(report) => Some(report),
            Fate::Read => return,
        };
        let untracked = replay::commit(&self.lab.copy, transaction).err();
        assert!(
            tracked.is_some() == untracked.is_some() && tracked.is_none_or(|r| is_intended(r)),
            "{:#?}\ntracked: {tracked:#?}\nuntracked: {untracked:#?}\nafter {:#?}",
            transaction.commands,
            self.script.setup
        );
    }
}

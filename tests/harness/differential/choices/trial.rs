//! One script's run, on the tracked database and its copy.

use super::Results;
use super::choosing::{self, KEEPABLE};
use super::hypothesis::{Deed, Done, Hypothesis, Place, Planned, Snapshot, plan};
use crate::differential::family::Family;
use crate::differential::grammar::Grammar;
use crate::differential::keys::Keys;
use crate::differential::lab::Lab;
use crate::differential::recording::{Fate, Recording};
use crate::differential::replay::{AS_IF_COMMITTED, Replayed};
use crate::differential::script::{Episode, Script};
use crate::differential::step::{Action, Command, Step};
use crate::differential::tables::{self, World};
use crate::differential::verdict::{Verdict, judge};
use crate::{literal, seeded};
use rand::Rng;
use std::collections::BTreeMap;
use std::ops::ControlFlow::{self, Break, Continue};

/// Undos are numbered from here, apart from the script's steps.
const UNDOS: usize = 1000;
/// Few hypotheses make a later transaction fail.
const DRAWS_FOR_A_FAILURE: usize = 5;

/// A hypothesis whose what-if was right.
struct Exact {
    hypothesis: Hypothesis,
    valuation: String,
    world: World,
}

pub struct Trial<'a> {
    lab: &'a Lab,
    family: &'a Family,
    recording: Recording<'a>,
    keys: Keys,
    grammar: Grammar,
    /// Of this episode. The copy stays at its start until it ends.
    done: Vec<Done<'a>>,
    undos: usize,
    /// What has changed the tracked database, for `psql`.
    log: String,
    results: &'a mut Results,
}

impl<'a> Trial<'a> {
    pub fn new(
        lab: &'a Lab,
        (family, seed): (&'a Family, u64),
        script: &Script,
        results: &'a mut Results,
    ) -> Self {
        let (mut rng, name) = (seeded(seed), family.name);
        rng.set_stream(name.bytes().map(u64::from).sum());
        let setup = script.retain(|_| false).for_psql();
        Self {
            lab,
            family,
            recording: Recording::start(&lab.db, script.tracking),
            keys: Keys::read(&lab.copy),
            grammar: Grammar::new(rng, ["t", "t", "l", "log"].map(String::from).into()),
            done: Vec::new(),
            undos: UNDOS,
            log: format!("-- UPPROV_FAMILY={name} UPPROV_SEEDS={seed}\n{setup}"),
            results,
        }
    }

    /// Stops at a fault.
    pub fn episode(&mut self, episode: &'a Episode) -> ControlFlow<()> {
        self.done.clear();
        let (early, late) = episode.steps.split_at(episode.steps.len() - 2);
        early.iter().for_each(|step| self.write(step));
        let exact = self.ask_some("what-ifs", 2)?;
        let first = self.undo("undos", exact)?;
        late.iter().for_each(|step| self.write(step));
        if let Some(first) = first {
            let exact = self.ask_some("what-ifs after an undo", 1)?;
            if self.grammar.rng.random_bool(0.3) {
                self.undo("undos after an undo", exact)?;
            }
            let mut reverse = Hypothesis::default();
            reverse.replaced.insert((first, None), Vec::new());
            let exact = self.ask("what-ifs after an undo", reverse, false)?;
            if self.undo("undos of undos", exact)?.is_some() {
                self.ask_some("what-ifs after an undo of an undo", 1)?;
            }
        }
        let planned = plan(&self.done, &Hypothesis::default());
        let Replayed { world, failure } = self.replay(&planned, "COMMIT");
        if failure.is_some() || world != self.live() {
            self.fault(&format!("the copy ends as {world:?}, with {failure:?}"))?;
        }
        Continue(())
    }

    fn fault(&mut self, what: &str) -> ControlFlow<()> {
        self.results.faults.push(format!("{}{what}", self.log));
        Break(())
    }

    fn count(&mut self, what: &'static str, is_right: bool) {
        let (all, right) = self.results.counts.entry(what).or_default();
        (*all, *right) = (*all + 1, *right + usize::from(is_right));
    }

    fn live(&self) -> World {
        tables::read(&self.lab.db, &self.recording.tables)
    }

    fn snapshot(&self) -> Snapshot {
        let restore = |table| {
            let rows = format!("SELECT coalesce(json_agg(x), '[]') FROM {table} x");
            let sql = format!(
                "SET LOCAL session_replication_role = replica; DELETE FROM {table};
                 INSERT INTO {table} SELECT * FROM json_populate_recordset(NULL::{table}, {});
                 SET LOCAL session_replication_role = origin;",
                literal(&self.lab.db.value(&rows))
            );
            (table, sql)
        };
        KEEPABLE.map(restore).into()
    }

    fn write(&mut self, step: &'a Step) {
        let (number, Action::Write(transaction)) = (step.number, &step.action) else {
            return;
        };
        let label = self.recording.label(number);
        let all = format!(
            "SELECT DISTINCT command_name FROM prov_statements WHERE transaction = '{label}'"
        );
        let (mut snapshots, mut names, mut known) =
            (vec![self.snapshot()], BTreeMap::new(), Vec::new());
        let mut watch = |command: &Command| {
            let mut new = self.lab.db.rows(&all);
            new.retain(|name| !known.contains(name));
            // Without it, the later commands would draw other numbers in the replay.
            if new.len() == 1 && choosing::is_write(command) && transaction.prelude.is_empty() {
                names.insert(snapshots.len() - 1, new[0].clone());
            }
            known.append(&mut new);
            snapshots.push(self.snapshot());
        };
        if let Fate::Committed = self.recording.run_watching(number, transaction, &mut watch) {
            snapshots.push(self.snapshot());
            let commands: String = transaction.commands.iter().map(Command::for_psql).collect();
            let prelude = transaction.prelude.join(";");
            self.log += &format!(
                "{prelude}; BEGIN; SET LOCAL upprov.label = '{label}'; {commands}COMMIT; -- {names:?}\n"
            );
            self.done.push(Done {
                number,
                deed: Deed::Write(transaction),
                names,
                snapshots,
            });
        }
    }

    /// Returns its number.
    fn undo(&mut self, what: &'static str, exact: Option<Exact>) -> ControlFlow<(), Option<usize>> {
        let Some(exact) = exact else {
            return Continue(None);
        };
        self.undos += 1;
        let (number, valuation) = (self.undos, &exact.valuation);
        let label = self.recording.label(number);
        self.log += &format!(
            "BEGIN; SET LOCAL upprov.label = '{label}'; SELECT prov_undo({valuation}); COMMIT;\n"
        );
        let outcome = self.recording.undo_to(number, valuation);
        let outcome = outcome.map(|()| self.live());
        if outcome.as_ref() != Ok(&exact.world) {
            self.fault(&format!("it left {outcome:?}, not {:?}", exact.world))?;
        }
        self.count(what, true);
        self.done.push(Done {
            number,
            deed: Deed::Undo(exact.hypothesis),
            names: BTreeMap::new(),
            snapshots: vec![self.snapshot()],
        });
        Continue(Some(number))
    }

    /// Leaves out the transactions that fail.
    fn replay(&self, planned: &[Planned], end: &str) -> Replayed {
        let (copy, mut failure) = (&self.lab.copy, None);
        copy.run("BEGIN");
        for one in planned {
            let (sql, afterwards) = (&one.sql, &one.afterwards);
            let all = format!("SAVEPOINT one; {sql}; {AS_IF_COMMITTED}; {afterwards}");
            if let Err(report) = copy.try_run(&all) {
                copy.run(&format!("ROLLBACK TO one; {afterwards}"));
                failure.get_or_insert((one.number, report));
            }
        }
        let world = tables::read(copy, &self.recording.tables);
        copy.run(end);
        Replayed { world, failure }
    }

    fn valuation(&self, hypothesis: &Hypothesis) -> String {
        let call = |(&(number, command), script): (&Place, &Vec<String>)| {
            let step = self.done.iter().find(|step| step.number == number);
            let name = match command.zip(step) {
                Some((index, step)) => step.names[&index].clone(),
                None => self.recording.label(number),
            };
            let script: Vec<String> = script.iter().map(|sql| literal(sql)).collect();
            match script.is_empty() {
                true => format!("prov_without('{name}')"),
                false => format!("prov_instead('{name}', {})", script.join(", ")),
            }
        };
        let kept = (hypothesis.kept).map(|table| format!("prov_keeping('{table}')"));
        let calls: Vec<String> = hypothesis.replaced.iter().map(call).chain(kept).collect();
        calls.join(" || ")
    }

    /// Returns one that was right, by preference one that changes a table.
    fn ask_some(&mut self, what: &'static str, count: usize) -> ControlFlow<(), Option<Exact>> {
        let (named, live, mut all) = (self.recording.recorded(), self.live(), Vec::new());
        for turn in 0..count {
            let mut hypothesis = choosing::draw(&mut self.grammar, &self.done, &named);
            for _ in 0..if turn == 1 { DRAWS_FOR_A_FAILURE } else { 0 } {
                let replayed = self.replay(&plan(&self.done, &hypothesis), "ROLLBACK");
                if replayed
                    .failure
                    .is_some_and(|(number, _)| !hypothesis.has_sql_in(number))
                {
                    break;
                }
                hypothesis = choosing::draw(&mut self.grammar, &self.done, &named);
            }
            if !hypothesis.replaced.is_empty() {
                let is_aborting = self.grammar.rng.random_bool(0.8);
                all.extend(self.ask(what, hypothesis, is_aborting)?);
            }
        }
        Continue(all.into_iter().max_by_key(|exact| exact.world != live))
    }

    /// With `may_abort`, it goes through `prov_aborting` if a transaction fails.
    fn ask(
        &mut self,
        what: &'static str,
        given: Hypothesis,
        may_abort: bool,
    ) -> ControlFlow<(), Option<Exact>> {
        let (mut valuation, mut hypothesis) = (self.valuation(&given), given.clone());
        let mut replayed = self.replay(&plan(&self.done, &hypothesis), "ROLLBACK");
        let mut aborted = Vec::new();
        while let Some((number, _)) = replayed.failure {
            // SQL that fails is refused, as the tests of bad input show.
            if given.has_sql_in(number) {
                return Continue(None);
            } else if !may_abort {
                break;
            }
            aborted.push(self.recording.label(number));
            hypothesis.replaced.retain(|place, _| place.0 != number);
            hypothesis.replaced.insert((number, None), Vec::new());
            replayed = self.replay(&plan(&self.done, &hypothesis), "ROLLBACK");
        }
        if !aborted.is_empty() {
            // It is slow, so it is called once. An error comes again with the questions.
            valuation = format!("prov_aborting({valuation})");
            if let Ok(rows) = self.lab.db.try_rows(&format!("SELECT {valuation}")) {
                self.log += &format!("SELECT {valuation};\n");
                valuation = format!("{}::jsonb", literal(&rows[0]));
            }
        }
        let answer = self.recording.ask_about(&valuation);
        // So is SQL that writes a kept table.
        if (answer.caveats.as_ref()).is_err_and(|report| report.message.contains(" as it was")) {
            return Continue(None);
        }
        let (verdict, explanation) = judge(&answer, &replayed, &self.keys);
        let is_right = verdict == Verdict::Right && replayed.failure.is_none();
        let lacks =
            |name: &&String| self.lab.db.value(&format!("SELECT {valuation} ? '{name}'")) == "f";
        let missing: Vec<_> = aborted.iter().filter(|_| is_right).filter(lacks).collect();
        let report = format!("-- {valuation}\n{verdict:?}, lacking {missing:?}: {explanation}");
        if self.family.forbids(verdict) || !missing.is_empty() {
            self.fault(&report)?;
        } else if !is_right && verdict.is_measured() && std::env::var_os("UPPROV_SHOW").is_some() {
            println!("{}{report}\n", self.log);
        }
        let has = |test: fn(&Place, &[String]) -> bool| {
            (given.replaced.iter()).any(|(place, sql)| test(place, sql))
        };
        let kinds = [
            (what, true),
            (
                "a command off",
                has(|at, sql| at.1.is_some() && sql.is_empty()),
            ),
            (
                "a command replaced",
                has(|at, sql| at.1.is_some() && !sql.is_empty()),
            ),
            (
                "a transaction replaced",
                has(|at, sql| at.1.is_none() && !sql.is_empty()),
            ),
            ("keeping", given.kept.is_some()),
            ("aborting", !aborted.is_empty()),
            ("combined", given.replaced.len() > 1),
        ];
        for (kind, _) in kinds
            .iter()
            .filter(|own| own.1 && replayed.failure.is_none())
        {
            self.count(kind, is_right);
        }
        Continue(is_right.then_some(Exact {
            hypothesis,
            valuation,
            world: replayed.world,
        }))
    }
}

//! Cuts a script down to the steps and commands that its verdict needs.

use super::lab::Lab;
use super::script::Script;
use super::step::Command;
use super::verdict::Verdict;

struct Shrinker<'a> {
    lab: &'a mut Lab,
    verdict: Verdict,
    script: Script,
    explanation: String,
}

impl Shrinker<'_> {
    /// Keeps `smaller` if it still ends with the verdict.
    fn attempt(&mut self, smaller: &Script) -> bool {
        let mut outcome = self.lab.run(smaller);
        let Some(trial) = outcome.trials.pop().filter(|t| t.verdict == self.verdict) else {
            return false;
        };
        let made = smaller.retain(|step| !outcome.left_out.contains(&step.number));
        self.script = made.only(trial.after, &trial.off);
        self.explanation = trial.explanation;
        true
    }

    fn numbers(&self) -> Vec<usize> {
        self.script.steps().map(|step| step.number).collect()
    }

    fn cut_commands(&mut self, number: usize) {
        let count = self.script.commands_mut(number).map_or(0, |all| all.len());
        for place in (0..count).rev() {
            let mut smaller = self.script.clone();
            if let Some(all) = smaller.commands_mut(number)
                && all.len() > 1
                && stands_alone(&all.remove(place))
            {
                self.attempt(&smaller);
            }
        }
    }
}

/// Any other may be what a later command needs in order to make sense.
fn stands_alone(command: &Command) -> bool {
    let writes = ["INSERT", "UPDATE", "DELETE"];
    let sql = command.for_replay();
    sql.is_none_or(|sql| writes.iter().any(|word| sql.starts_with(word)))
}

/// `script` ends with the verdict. Returns it for psql, with what is wrong as a comment.
pub fn reproduction(lab: &mut Lab, verdict: Verdict, script: &Script) -> String {
    let mut shrinker = Shrinker {
        lab,
        verdict,
        script: script.clone(),
        explanation: String::new(),
    };
    if !shrinker.attempt(script) {
        return format!("-- It did not recur when run alone.\n{}", script.for_psql());
    }
    for size in [16, 4, 1] {
        for cut in shrinker.numbers().chunks_exact(size).rev() {
            shrinker.attempt(&shrinker.script.retain(|step| !cut.contains(&step.number)));
        }
    }
    for number in shrinker.numbers() {
        shrinker.cut_commands(number);
    }
    let explanation = shrinker.explanation.replace('\n', "\n-- ");
    let script = shrinker.script.for_psql();
    format!("{script}-- {verdict:?}: {explanation}\n")
}

//! Cuts a failing script down to the transactions and commands that its fault needs.

use super::lab::{Lab, Trial};
use super::script::{Script, Transaction};
use super::verdict::Verdict;

/// `script` has one episode and one what-if. Returns it for psql, with what is wrong as a comment.
pub fn reproduction(lab: &mut Lab, verdict: Verdict, mut script: Script) -> String {
    let mut fault = |script: &Script| -> Option<Trial> {
        let trial = lab.run(script).pop();
        trial.filter(|trial| trial.verdict == verdict)
    };
    let Some(mut trial) = fault(&script) else {
        return format!("-- It did not recur when run alone.\n{}", script.for_psql());
    };
    let mut attempt = |script: &mut Script, cut: &dyn Fn(&mut Vec<Transaction>)| {
        let mut smaller = script.clone();
        cut(&mut smaller.episodes[0].transactions);
        if let Some(found) = fault(&smaller) {
            smaller.episodes[0].what_ifs = vec![found.off.clone()];
            (*script, trial) = (smaller, found);
        }
    };
    for size in [16, 4, 1] {
        for start in (0..script.len().saturating_sub(size - 1))
            .step_by(size)
            .rev()
        {
            attempt(&mut script, &|all| drop(all.drain(start..start + size)));
        }
    }
    for place in 0..script.len() {
        let commands = script.episodes[0].transactions[place].commands.clone();
        // Any other may be what a later command needs in order to make sense.
        let is_write = |sql: &str| {
            ["INSERT", "UPDATE", "DELETE"]
                .iter()
                .any(|w| sql.starts_with(w))
        };
        for (at, _) in commands.iter().enumerate().rev().filter(|c| is_write(c.1)) {
            if script.episodes[0].transactions[place].commands.len() > 1 {
                attempt(&mut script, &|all| drop(all[place].commands.remove(at)));
            }
        }
    }
    let explanation = trial.explanation.replace('\n', "\n-- ");
    format!("{}-- {verdict:?}: {explanation}\n", script.for_psql())
}

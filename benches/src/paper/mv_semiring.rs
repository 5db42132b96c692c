//! The paper's baseline for size: MV-semiring annotations, which wrap a row's annotation in a
//! version annotation for each statement that touches it, and in one more at commit.

use crate::workloads::synthetic::{Action, Life, Statement, lives};

/// As in `U[7,p,2](x7)`: the operation, then the row, the transaction and the time.
fn annotation(life: &Life, id: usize, commit_time: usize) -> String {
    let letter = |action| match action {
        Action::Insert { .. } => 'I',
        Action::Delete => 'D',
        Action::Update { .. } => 'U',
    };
    let operations = life
        .events
        .iter()
        .map(|&(time, action)| (letter(action), time));
    operations
        .chain([('C', commit_time)])
        .fold(format!("x{id}"), |inner, (operation, time)| {
            format!("{operation}[{id},p,{time}]({inner})")
        })
}

fn symbols(annotation: &str) -> usize {
    let words = annotation.split(|c: char| !c.is_alphanumeric());
    words.filter(|word| !word.is_empty()).count()
}

/// The symbols that one transaction of these statements adds to a table's annotations.
pub fn added_size(statements: &[Statement]) -> f64 {
    let added = |(id, life): (usize, &Life)| {
        symbols(&annotation(life, id, statements.len())) - usize::from(life.is_input())
    };
    lives(statements)
        .iter()
        .enumerate()
        .map(added)
        .sum::<usize>() as f64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_deleted_row_gains_no_more_annotations() {
        let (insert, update) = (Action::Insert { a: 1, b: 1 }, Action::Update { a: 2 });
        let statements =
            [update, Action::Delete, insert, update].map(|action| Statement { k: 7, action });
        let lives = lives(&statements);
        let annotations = [0, 1].map(|id| annotation(&lives[id], id, 4));
        assert_eq!(
            annotations,
            [
                "C[0,p,4](D[0,p,1](U[0,p,0](x0)))",
                "C[1,p,4](U[1,p,3](I[1,p,2](x1)))"
            ]
        );
        assert_eq!(added_size(&statements), 12.0 + 13.0);
    }
}

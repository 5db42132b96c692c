//! The choices that hold in a world: its hypothesis's own, and those of the undos that are on there.

use crate::history::choices::Choice;
use crate::history::{Order, TableId};
use std::rc::Rc;

#[derive(Clone)]
pub struct InForce {
    pub choice: Rc<Choice>,
    /// Where the undo that made it is, or [`Order::END`]. It says nothing of later history.
    pub until: Order,
}

/// The latest come first.
#[derive(Clone, Default)]
pub struct Choices(pub Vec<InForce>);

impl Choices {
    fn at(&self, order: Order) -> impl Iterator<Item = &Choice> {
        let all = self.0.iter().take_while(move |own| order < own.until);
        all.map(|own| &*own.choice)
    }

    /// Up to where a table is as it really was.
    pub fn kept_until(&self, table: TableId) -> Option<Order> {
        let mut all = self.0.iter();
        (all.find(|own| *own.choice == Choice::Keeping(table))).map(|own| own.until)
    }

    pub fn ignore_write_backs_until(&self) -> Option<Order> {
        let mut all = self.0.iter();
        (all.find(|own| *own.choice == Choice::IgnoringWriteBacks)).map(|own| own.until)
    }

    /// Whether the same ones bear on a command of `transaction`, at `order`.
    pub fn agree_with(&self, other: &Self, transaction: i64, order: Order) -> bool {
        let bears = |own: &&Choice| own.span().is_none_or(|it| it.transaction == transaction);
        self.agree_on(other, order, &bears)
    }

    /// The same, of those that leave out statements.
    pub fn agree_on_spans(&self, other: &Self, transaction: i64, order: Order) -> bool {
        let bears = |own: &&Choice| own.span().is_some_and(|it| it.transaction == transaction);
        self.agree_on(other, order, &bears)
    }

    fn agree_on(&self, other: &Self, order: Order, bears: &dyn Fn(&&Choice) -> bool) -> bool {
        let within = |one: &Self, other: &Self| {
            (one.at(order).filter(bears)).all(|own| other.at(order).any(|it| it == own))
        };
        within(self, other) && within(other, self)
    }
}

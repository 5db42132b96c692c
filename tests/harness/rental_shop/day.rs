//! What the shop's application sends in a day, and what can go wrong.

use crate::seeded;
use rand::Rng;

const FILMS: u32 = 8;
const CUSTOMERS: u32 = 8;

/// Happens at the start of its hour.
pub struct Accident {
    pub name: &'static str,
    hour: u32,
    sql: &'static str,
}

pub const ACCIDENTS: [Accident; 8] = [
    Accident {
        name: "rates_without_where",
        hour: 10,
        sql: "UPDATE film SET rate = 0.99",
    },
    Accident {
        name: "titles_overwritten",
        hour: 10,
        sql: "UPDATE film SET title = 'Untitled' WHERE id > 2",
    },
    Accident {
        name: "bad_import",
        hour: 11,
        sql: "INSERT INTO customer (id, email, tier)
              SELECT n, 'imported' || n || '@example.com', 'gold' FROM generate_series(5, 12) n
              ON CONFLICT (id) DO UPDATE SET email = excluded.email, tier = excluded.tier",
    },
    Accident {
        name: "queue_truncated",
        hour: 12,
        sql: "TRUNCATE job",
    },
    Accident {
        name: "charged_twice",
        hour: 12,
        sql: "INSERT INTO payment (hour, rental, customer, amount)
              SELECT 12, id, customer, price FROM rental",
    },
    Accident {
        name: "customers_deleted",
        hour: 13,
        sql: "DELETE FROM customer WHERE id IN (2, 3)",
    },
    Accident {
        name: "payments_moved",
        hour: 14,
        sql: "UPDATE payment SET hour = hour + 5",
    },
    Accident {
        name: "all_checked_in",
        hour: 15,
        sql: "DO $$ DECLARE t int; BEGIN
                  FOR t IN SELECT ticket FROM rental WHERE returned IS NULL ORDER BY 1 LOOP
                      CALL check_in(t, 15);
                  END LOOP;
              END $$",
    },
];

/// Each transaction's label and statements. None fails, whichever accidents happen.
pub(super) fn transactions(accidents: &[&str]) -> Vec<(String, String)> {
    let mut rng = seeded(1);
    let (mut day, mut out, mut ticket) = (Vec::new(), Vec::new(), 0);
    for hour in 9..19 {
        let due = ACCIDENTS.iter().filter(|accident| accident.hour == hour);
        let happening = due.filter(|accident| accidents.contains(&accident.name));
        day.extend(happening.map(|accident| (accident.name.into(), accident.sql.into())));

        let mut work = Vec::new();
        for _ in 0..4 {
            ticket += 1;
            out.push(ticket);
            let (customer, film) = (rng.random_range(1..=CUSTOMERS), rng.random_range(1..=FILMS));
            work.push(rent(ticket, customer, film, hour));
            if rng.random_bool(0.4) {
                work.push(pay(ticket, hour));
            }
        }
        for _ in 0..3 {
            let ticket = out.swap_remove(rng.random_range(0..out.len() as u32) as usize);
            work.push(format!("CALL check_in({ticket}, {hour})"));
            work.push(take_job(hour));
        }
        let (customer, film) = (rng.random_range(1..=CUSTOMERS), rng.random_range(1..=FILMS));
        work.extend(back_office(customer, film, hour));
        let numbered = work.into_iter().enumerate();
        day.extend(numbered.map(|(n, sql)| (format!("{hour}h{n}"), sql)));
    }
    day
}

/// Lends the first free disc, at the film's rate of the moment.
fn rent(ticket: u32, customer: u32, film: u32, hour: u32) -> String {
    format!(
        "INSERT INTO rental (ticket, disc, customer, price, due)
         SELECT {ticket}, d.id, c.id, f.rate * CASE c.tier WHEN 'gold' THEN 0.8 ELSE 1 END, {hour} + 1
         FROM film f JOIN disc d ON d.film = f.id, customer c
         WHERE f.id = {film} AND c.id = {customer} AND NOT d.is_out ORDER BY d.id LIMIT 1;
         INSERT INTO demand VALUES ({film}, 1)
         ON CONFLICT (film) DO UPDATE SET requests = demand.requests + 1"
    )
}

fn pay(ticket: u32, hour: u32) -> String {
    format!(
        "INSERT INTO payment (hour, rental, customer, amount)
         SELECT {hour}, id, customer, price FROM rental WHERE ticket = {ticket}"
    )
}

fn take_job(hour: u32) -> String {
    format!(
        "WITH next AS (SELECT id FROM job WHERE worker IS NULL
                       ORDER BY ticket, kind LIMIT 1 FOR UPDATE SKIP LOCKED)
         UPDATE job SET worker = 'shift {hour}' FROM next WHERE job.id = next.id"
    )
}

fn back_office(customer: u32, film: u32, hour: u32) -> [String; 4] {
    [
        format!("UPDATE film SET blurb = blurb || ', praised at {hour}' WHERE id = {film}"),
        format!(
            "UPDATE film SET rate = rate + 0.25
             WHERE words @@ to_tsquery('english', 'comet | untitled') AND id <> {film}"
        ),
        format!("UPDATE customer SET tier = 'gold' WHERE id = {customer} AND owes <= 0"),
        format!(
            "INSERT INTO job (kind, ticket, rental)
             SELECT 'reminder', ticket, id FROM rental WHERE returned IS NULL AND due < {hour} - 1
             ON CONFLICT (ticket, kind) DO NOTHING"
        ),
    ]
}

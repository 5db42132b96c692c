//! Each accident in a rental shop's day is undone without `force`, and leaves what a day without it
//! leaves.

use upprov_tests::assert_sound;
use upprov_tests::examples::without;
use upprov_tests::rental_shop::{ACCIDENTS, RentalShop, TABLES};

#[track_caller]
fn assert_same(shop: &RentalShop, oracle: &RentalShop) {
    for table in TABLES {
        let (ours, right) = (shop.contents(table), oracle.contents(table));
        let extra: Vec<_> = ours.iter().filter(|row| !right.contains(row)).collect();
        let missing: Vec<_> = right.iter().filter(|row| !ours.contains(row)).collect();
        assert!(ours == right, "{table} has {extra:#?} for {missing:#?}");
    }
}

/// `others` are the accidents that have happened too, and stay.
fn assert_undoes(shop: &RentalShop, accident: &str, others: &[&str]) {
    let oracle = RentalShop::untracked(others);
    let differs = |table: &&str| shop.contents(table) != oracle.contents(table);
    assert!(TABLES.iter().any(differs), "{accident} did no harm");

    let valuation = without(&[accident]);
    let caveats = shop.rows(&format!("SELECT * FROM prov_caveats({valuation})"));
    assert!(caveats.is_empty(), "without {accident}: {caveats:#?}");
    let ids = shop.value("SELECT jsonb_object_agg(ticket, id) FROM rental");
    shop.run(&format!("SELECT prov_undo({valuation})"));
    assert_same(shop, &oracle);
    let renumbered =
        format!("SELECT * FROM rental WHERE id <> ('{ids}'::jsonb -> ticket::text)::int");
    assert_eq!(shop.rows(&renumbered), [""; 0]);
    assert_sound(shop);
}

macro_rules! each_alone {
    ($($accident:ident),*) => {$(
        #[test]
        fn $accident() {
            let accident = stringify!($accident);
            assert_undoes(&RentalShop::tracked(&[accident]), accident, &[]);
        }
    )*};
}

each_alone!(
    rates_without_where,
    titles_overwritten,
    bad_import,
    queue_truncated,
    charged_twice,
    customers_deleted,
    payments_moved,
    all_checked_in
);

#[test]
fn tracking_changes_nothing_in_a_day_with_every_accident() {
    let all = ACCIDENTS.map(|accident| accident.name);
    let shop = RentalShop::tracked(&all);
    assert_same(&shop, &RentalShop::untracked(&all));
    for table in TABLES {
        shop.assert_consistent(table);
    }
}

#[test]
fn every_accident_of_one_day_is_undone_in_turn() {
    let all = ACCIDENTS.map(|accident| accident.name);
    let shop = RentalShop::tracked(&all);
    for (place, accident) in all.iter().enumerate() {
        assert_undoes(&shop, accident, &all[place + 1..]);
    }
}

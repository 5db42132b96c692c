//! Compares the committed install script with the functions that the library exports.

const SCRIPT: &str = include_str!(concat!(
    "../sql/upprov--",
    env!("CARGO_PKG_VERSION"),
    ".sql"
));

/// Panics unless the script declares `symbol`, and always with this signature.
pub fn assert_declares(symbol: &str, (arguments, result): (Vec<&str>, &str)) {
    let link = format!("'MODULE_PATHNAME', '{symbol}';");
    let declarations: Vec<&str> = SCRIPT
        .split("CREATE FUNCTION ")
        .filter(|text| text.contains(&link))
        .collect();
    assert!(
        !declarations.is_empty(),
        "{symbol} is not in the install script"
    );
    for declaration in declarations {
        let declaration = declaration.replace("@extschema@.", "");
        let (head, tail) = declaration.split_once("RETURNS ").expect("a result type");
        let list =
            &head[head.find('(').expect("arguments") + 1..head.rfind(')').expect("arguments")];
        let types = list.split(',').filter_map(|argument| {
            argument
                .split(" DEFAULT ")
                .next()?
                .split_whitespace()
                .last()
        });
        assert_eq!(
            types.collect::<Vec<_>>(),
            arguments,
            "the arguments of {symbol}"
        );
        let declared = tail
            .split([' ', '\n'])
            .next()
            .map(|word| if word == "TABLE" { "SETOF" } else { word });
        assert_eq!(declared, Some(result), "the result of {symbol}");
    }
}

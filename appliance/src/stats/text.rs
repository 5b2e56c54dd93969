//! Text for a terminal.

/// Replaces the control characters in untrusted text, so that a terminal only displays it.
pub fn printable(text: &str) -> String {
    text.chars().map(|c| if c.is_control() { '\u{fffd}' } else { c }).collect()
}

/// Quotes untrusted text so that a shell takes it as one word.
pub fn word(text: &str) -> String {
    match text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-+/".contains(&byte)) {
        true => text.into(),
        false => format!("'{}'", printable(text).replace('\'', "'\\''")),
    }
}

/// Lines up cells: the first column to the left, and the others to the right.
pub fn table(rows: &[Vec<String>]) -> String {
    let width =
        |i: usize| rows.iter().filter_map(|row| row.get(i)).map(|c| c.chars().count()).max();
    let cell = |(i, cell): (usize, &String)| match width(i).unwrap_or(0) {
        width if i == 0 => format!("{cell:width$}"),
        width => format!("  {cell:>width$}"),
    };
    let line = |row: &Vec<String>| row.iter().enumerate().map(cell).collect::<String>();
    rows.iter().map(|row| line(row).trim_end().to_owned() + "\n").collect()
}

/// A table whose first row is `titles`, which has a `|` between each title and the next.
pub fn titled_table<R: IntoIterator<Item = String>>(
    titles: &str,
    rows: impl Iterator<Item = R>,
) -> String {
    let titles = titles.split('|').map(String::from).collect();
    table(&[titles].into_iter().chain(rows.map(Vec::from_iter)).collect::<Vec<_>>())
}

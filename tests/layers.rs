//! Checks the architecture by reading `src`: the order of the layers, no import cycles between
//! sibling modules, and no I/O in the core. Test-only code, comments and strings are exempt.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fs;
use std::path::Path;

/// Each layer may use only those before it.
const LAYERS: [&str; 9] =
    ["base", "wire", "media", "session", "endpoint", "io", "api", "app", "testing"];
/// The layers up to this one do no I/O and read no clock.
const LAST_CORE_LAYER: &str = "endpoint";
const IO_MODULES: [&str; 2] = ["std::fs", "std::thread"];
const IO_NAMES: [&str; 10] = [
    "mio",
    "socket2",
    "UdpSocket",
    "TcpStream",
    "TcpListener",
    "UnixDatagram",
    "UnixStream",
    "UnixListener",
    "Instant",
    "SystemTime",
];
const TEST_MODULES: [&str; 2] = ["tests", "fuzzing"];

/// The segments of a path. Once resolved, a path inside this crate starts with `crate`.
type Segments = Vec<String>;
/// For each module, the siblings that it uses.
type Graph = BTreeMap<Segments, BTreeSet<Segments>>;

#[derive(Default)]
struct Module {
    /// Every path in the module, as written, with `use` trees flattened.
    paths: Vec<Segments>,
    /// The names that `use` binds, and the path behind each.
    imports: BTreeMap<String, Segments>,
    /// The modules imported with `::*`.
    globs: Vec<Segments>,
    /// The names of the items that the module declares.
    items: BTreeSet<String>,
}

fn is_word(c: char) -> bool {
    c.is_alphanumeric() || c == '_'
}

/// Returns the length in bytes of the comment, string or character literal that starts `text`.
fn exempt_length(text: &str) -> Option<usize> {
    if text.starts_with("//") {
        return Some(text.find('\n').unwrap_or(text.len()));
    }
    if text.starts_with("/*") {
        let mut depth = 1;
        let mut end = 2;
        while depth > 0 {
            let (change, step) = match text.as_bytes().get(end..end + 2)? {
                b"/*" => (1, 2),
                b"*/" => (-1, 2),
                _ => (0, 1),
            };
            depth += change;
            end += step;
        }
        return Some(end);
    }
    if let Some(raw) = ["r", "br", "cr"].iter().find_map(|prefix| text.strip_prefix(prefix)) {
        let quoted = raw.trim_start_matches('#');
        let close = format!("\"{}", &raw[..raw.len() - quoted.len()]);
        let body = quoted.strip_prefix('"')?;
        return Some(text.len() - body.len() + body.find(&close)? + close.len());
    }
    let mut chars = text.char_indices();
    let (_, quote) = chars.next().filter(|(_, c)| matches!(c, '"' | '\''))?;
    let is_lifetime =
        quote == '\'' && !text.starts_with("'\\") && text.chars().nth(2) != Some('\'');
    if is_lifetime {
        return None;
    }
    while let Some((index, c)) = chars.next() {
        if c == quote {
            return Some(index + 1);
        } else if c == '\\' {
            chars.next();
        }
    }
    None
}

/// Splits source text into words, `::` and single punctuation marks.
fn tokenize(mut text: &str) -> VecDeque<&str> {
    let mut tokens = VecDeque::new();
    while let Some(first) = text.chars().next() {
        if let Some(length) = exempt_length(text) {
            text = &text[length..];
            continue;
        }
        let length = match first {
            _ if is_word(first) => text.find(|c| !is_word(c)).unwrap_or(text.len()),
            _ if text.starts_with("::") => 2,
            _ => first.len_utf8(),
        };
        let (token, rest) = text.split_at(length);
        tokens.extend((!first.is_whitespace()).then_some(token));
        text = rest;
    }
    tokens
}

/// Consumes the next token if it is `wanted`.
fn eat(tokens: &mut VecDeque<&str>, wanted: &str) -> bool {
    tokens.pop_front_if(|token| *token == wanted).is_some()
}

fn join(path: &[String], name: &str) -> Segments {
    [path, &[name.into()]].concat()
}

impl Module {
    fn read_use_tree(&mut self, tokens: &mut VecDeque<&str>, mut path: Segments) {
        eat(tokens, "::");
        match tokens.pop_front().expect("a use tree is complete") {
            "{" => {
                while !eat(tokens, "}") {
                    self.read_use_tree(tokens, path.clone());
                    eat(tokens, ",");
                }
            }
            "*" => {
                self.globs.push(path.clone());
                self.paths.push(path);
            }
            name => {
                if name != "self" || path.is_empty() {
                    path.push(name.into());
                }
                if eat(tokens, "::") {
                    return self.read_use_tree(tokens, path);
                }
                let alias = eat(tokens, "as").then(|| tokens.pop_front()).flatten();
                let name = alias.unwrap_or(&path[path.len() - 1]);
                self.imports.insert(name.into(), path.clone());
                self.paths.push(path);
            }
        }
    }
}

#[derive(Default)]
struct Crate {
    modules: BTreeMap<Segments, Module>,
}

impl Crate {
    /// Takes the path below `src` and the text of each file.
    fn parse<'a>(files: impl IntoIterator<Item = (&'a str, &'a str)>) -> Self {
        let mut this = Self::default();
        for (file, text) in files.into_iter().filter(|(file, _)| *file != "main.rs") {
            let name = file.trim_end_matches(".rs").trim_end_matches("/mod");
            let parts = name.split('/').filter(|_| name != "lib");
            let path = ["crate"].into_iter().chain(parts).map(String::from).collect();
            this.read_module(path, &mut tokenize(text));
        }
        this.modules.retain(|path, _| !path.iter().any(|name| TEST_MODULES.contains(&&name[..])));
        this
    }

    /// Reads up to the end of the file, or to the closing brace of an inline module.
    fn read_module(&mut self, path: Segments, tokens: &mut VecDeque<&str>) {
        let mut module = Module::default();
        let mut depth = 0;
        while let Some(token) = tokens.pop_front() {
            match token {
                "{" => depth += 1,
                "}" if depth == 0 => break,
                "}" => depth -= 1,
                // `use<'a>` is a bound on an `impl Trait`, not an import.
                "use" if !eat(tokens, "<") => module.read_use_tree(tokens, Vec::new()),
                // The path in `pub(in path)` is a visibility, not a dependency.
                "pub" if eat(tokens, "(") => while tokens.pop_front().is_some_and(|t| t != ")") {},
                "mod" => {
                    let child = join(&path, tokens.pop_front().expect("a module has a name"));
                    self.modules.entry(child.clone()).or_default();
                    if eat(tokens, "{") {
                        self.read_module(child, tokens);
                    }
                }
                "struct" | "enum" | "trait" | "type" | "fn" | "const" | "static" if depth == 0 => {
                    module.items.extend(tokens.front().map(|name| name.to_string()));
                }
                _ if token.starts_with(is_word) => {
                    let mut segments = vec![token.to_string()];
                    while eat(tokens, "::")
                        && let Some(name) = tokens.pop_front_if(|name| name.starts_with(is_word))
                    {
                        segments.push(name.into());
                    }
                    module.paths.push(segments);
                }
                _ => {}
            }
        }
        self.modules.insert(path, module);
    }

    /// Looks `name` up in a module, and follows imports to the place where it is defined.
    /// `fuel` bounds the search, since glob imports may refer to each other.
    fn look_up(&self, scope: &[String], name: &str, fuel: u8) -> Option<Segments> {
        let fuel = fuel.checked_sub(1)?;
        let module = self.modules.get(scope)?;
        let own = join(scope, name);
        if self.modules.contains_key(&own) || module.items.contains(name) {
            return Some(own);
        }
        if let Some(path) = module.imports.get(name) {
            return Some(self.resolve(scope, path, fuel));
        }
        let mut globs = module.globs.iter().filter(|glob| glob[0] != name);
        globs.find_map(|glob| self.look_up(&self.resolve(scope, glob, fuel / 2), name, fuel))
    }

    /// Returns the absolute form of a `path` that is written in the module `scope`.
    fn resolve(&self, scope: &[String], path: &[String], fuel: u8) -> Segments {
        let mut place = scope.to_vec();
        for (index, name) in path.iter().enumerate() {
            match name.as_str() {
                "crate" => place.truncate(1),
                "super" => drop(place.pop()),
                "self" => {}
                _ => match self.look_up(&place, name, fuel) {
                    Some(found) => place = found,
                    None if index == 0 => return path.to_vec(),
                    None => place.push(name.clone()),
                },
            }
        }
        place
    }

    /// Returns the absolute paths that a module uses. A lone word may be a local variable, so it
    /// counts only if it is imported or names a type.
    fn uses(&self, scope: &[String]) -> BTreeSet<Segments> {
        let module = &self.modules[scope];
        let is_item = |path: &&Segments| path.len() > 1 || path[0].starts_with(char::is_uppercase);
        let paths = module.paths.iter().filter(is_item).chain(module.imports.values());
        paths.chain(&module.globs).map(|path| self.resolve(scope, path, 12)).collect()
    }

    fn violations(&self) -> BTreeSet<String> {
        let rank = |name: &str| LAYERS.iter().position(|layer| *layer == name);
        let mut found = BTreeSet::new();
        let mut graph = Graph::new();
        for (scope, module) in self.modules.iter().filter(|(scope, _)| scope.len() > 1) {
            let name = scope[1..].join("::");
            let Some(layer) = rank(&scope[1]) else {
                found.insert(format!("{} is not a layer", scope[1]));
                continue;
            };
            let is_core = Some(layer) <= rank(LAST_CORE_LAYER);
            let uses = self.uses(scope);
            // The written paths count too: a later layer may re-export an earlier one's item.
            let written = module.paths.iter().filter(|path| path[0] == "crate");
            for target in uses.iter().chain(written).filter(|path| path[0] == "crate") {
                if let Some(other) = target.get(1).filter(|other| rank(other) > Some(layer)) {
                    found.insert(format!("{name} uses the later layer {other}"));
                }
            }
            for target in &uses {
                if is_core && let Some(what) = io_in(target) {
                    found.insert(format!("{name} is in the core but names {what}"));
                }
                // The two paths diverge at a pair of siblings, unless one contains the other.
                if let Some(fork) = scope.iter().zip(target).position(|(a, b)| a != b)
                    && self.modules.contains_key(&target[..=fork])
                {
                    graph.entry(scope[..=fork].into()).or_default().insert(target[..=fork].into());
                }
            }
        }
        found.extend(graph.keys().filter_map(|start| shortest_cycle(&graph, start)));
        found
    }
}

/// Returns the I/O or clock facility that a resolved path names, if any.
fn io_in(path: &[String]) -> Option<&'static str> {
    let is_under = |module: &&str| module.split("::").eq(path.iter().take(2));
    let is_named = |name: &&str| path[0] != "crate" && path.iter().any(|part| part == name);
    IO_MODULES.into_iter().find(is_under).or(IO_NAMES.into_iter().find(is_named))
}

/// Describes the shortest cycle through `start`. It is written from its first member in
/// alphabetical order, so that the same cycle reads the same from any start.
fn shortest_cycle(graph: &Graph, start: &Segments) -> Option<String> {
    let mut seen = BTreeSet::new();
    let mut trails = VecDeque::from([vec![start]]);
    while let Some(mut trail) = trails.pop_front() {
        for next in graph.get(trail[trail.len() - 1]).into_iter().flatten() {
            if next == start {
                let first = (0..trail.len()).min_by_key(|&index| trail[index])?;
                trail.rotate_left(first);
                trail.push(trail[0]);
                let names: Vec<_> = trail.iter().map(|path| path[1..].join("::")).collect();
                return Some(format!("cycle: {}", names.join(" -> ")));
            } else if seen.insert(next) {
                trails.push_back([&trail[..], &[next]].concat());
            }
        }
    }
    None
}

fn read_sources(directory: &Path, prefix: &str, files: &mut Vec<(String, String)>) {
    for entry in fs::read_dir(directory).unwrap().map(Result::unwrap) {
        let name = format!("{prefix}{}", entry.file_name().display());
        if entry.path().is_dir() {
            read_sources(&entry.path(), &format!("{name}/"), files);
        } else if name.ends_with(".rs") {
            files.push((name, fs::read_to_string(entry.path()).unwrap()));
        }
    }
}

fn check(files: &[(&str, &str)]) -> Vec<String> {
    Vec::from_iter(Crate::parse(files.iter().copied()).violations())
}

#[test]
fn the_source_keeps_to_its_layers() {
    let mut files = Vec::new();
    read_sources(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), "", &mut files);
    assert!(files.len() > LAYERS.len());
    let files: Vec<_> = files.iter().map(|(name, text)| (&name[..], &text[..])).collect();
    let violations = check(&files);
    assert!(violations.is_empty(), "\n{}", violations.join("\n"));
}

#[test]
fn a_later_layer_and_an_unknown_one_are_found() {
    for text in ["use crate::{base::A, io::{B, C}};", "fn f() { super::super::io::g() }"] {
        let files = [("lib.rs", "mod io;"), ("wire/a.rs", text)];
        assert_eq!(check(&files), ["wire::a uses the later layer io"], "{text}");
    }
    assert_eq!(check(&[("util.rs", "")]), ["util is not a layer"]);
    assert_eq!(check(&[("lib.rs", "mod util {}")]), ["util is not a layer"]);
}

#[test]
fn a_cycle_is_found_however_it_is_written() {
    let cycles = |back| {
        check(&[
            ("io/net/mod.rs", "mod a; mod b; mod c; pub use a::{A as Alias, f}; pub use a::*;"),
            ("io/net/a.rs", "use super::b::B; pub struct A; pub struct Globbed;"),
            ("io/net/b/deep.rs", "fn f() { crate::io::net::c::g() }"),
            ("io/net/c.rs", back),
        ])
    };
    for back in [
        "use super::{a::{self, A}};",
        "use super::Alias;",
        "use super::Globbed;",
        "use super::*; struct C(Alias);",
        "use crate::io::net; fn g() { net::f() }",
        "mod inner { use super::super::a::A; }",
    ] {
        let expected = "cycle: io::net::a -> io::net::b -> io::net::c -> io::net::a";
        assert_eq!(cycles(back), [expected], "{back}");
    }
    assert!(cycles("use super::OwnedByTheParent;").is_empty());
}

#[test]
fn io_is_found_in_the_core_and_allowed_above_it() {
    for (text, what) in [
        ("use std::{fmt, fs::File};", "std::fs"),
        ("fn f() { std::thread::yield_now() }", "std::thread"),
        ("use mio::Poll;", "mio"),
        ("use std::net::*; struct S(UdpSocket);", "UdpSocket"),
        ("use std::time::Instant as Tick;", "Instant"),
        ("fn f<'a>(_: &'a u8) { ('\"', SystemTime::now()); }", "SystemTime"),
    ] {
        let expected = format!("endpoint::a is in the core but names {what}");
        assert_eq!(check(&[("endpoint/a.rs", text)]), [expected]);
        assert!(check(&[("io/a.rs", text)]).is_empty());
    }
}

#[test]
fn tests_comments_and_strings_are_exempt() {
    let bad = "use crate::app::A; use std::fs;";
    let text = format!(
        "// {bad}\n/* /* */ {bad} */ const A: [&str; 2] = [\"\\\" {bad}\", r#\"\" {bad}\"#];
         #[cfg(test)] mod tests {{ fn f() {{}} {bad} }}"
    );
    let files = [
        ("base/a.rs", &text[..]),
        ("base/tests.rs", bad),
        ("base/b/tests/c.rs", bad),
        ("base/fuzzing.rs", bad),
    ];
    assert!(check(&files).is_empty());
    assert_eq!(check(&[("base/a.rs", &format!("{text} {bad}"))]).len(), 2);
}

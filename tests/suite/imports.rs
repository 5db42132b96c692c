//! The extension's imports form no circle, between files or between folders. No server is needed.

use proc_macro2::{TokenStream, TokenTree};
use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use syn::visit::{self, Visit};

/// A module's path from the root of the crate.
type Module = Vec<String>;

#[derive(Default)]
struct File {
    /// The paths that it names, as they are written.
    paths: Vec<Vec<String>>,
    /// What its `pub use` items pass on, by name.
    exports: BTreeMap<String, Vec<String>>,
}

fn leaves(tree: &syn::UseTree, prefix: &[String]) -> Vec<Vec<String>> {
    let with = |name: &syn::Ident| [prefix, &[name.to_string()]].concat();
    match tree {
        syn::UseTree::Path(path) => leaves(&path.tree, &with(&path.ident)),
        syn::UseTree::Name(leaf) => vec![with(&leaf.ident)],
        syn::UseTree::Rename(leaf) => vec![with(&leaf.ident)],
        syn::UseTree::Glob(_) => vec![prefix.to_vec()],
        syn::UseTree::Group(group) => (group.items.iter())
            .flat_map(|item| leaves(item, prefix))
            .collect(),
    }
}

impl File {
    /// A macro's arguments are not parsed, so each run of `a::b` in them counts.
    fn add_tokens(&mut self, tokens: TokenStream) {
        let (mut path, mut colons) = (Vec::new(), 0);
        for token in tokens {
            match token {
                TokenTree::Punct(sign) if sign.as_char() == ':' => colons += 1,
                TokenTree::Ident(name) => {
                    if std::mem::take(&mut colons) != 2 {
                        path.clear();
                    }
                    path.push(name.to_string());
                    self.paths.extend((path.len() > 1).then(|| path.clone()));
                }
                TokenTree::Group(group) => self.add_tokens(group.stream()),
                _ => colons = 0,
            }
        }
    }
}

impl Visit<'_> for File {
    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        for path in leaves(&item.tree, &[]) {
            if matches!(item.vis, syn::Visibility::Inherited) {
                self.paths.push(path);
            } else {
                self.exports.insert(path[path.len() - 1].clone(), path);
            }
        }
    }

    fn visit_path(&mut self, path: &syn::Path) {
        let names = path.segments.iter().map(|it| it.ident.to_string());
        self.paths
            .extend((path.segments.len() > 1).then(|| names.collect()));
        visit::visit_path(self, path);
    }

    fn visit_visibility(&mut self, _: &syn::Visibility) {}

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.visit_path(&call.path);
        // What a macro expands to is named where that is called.
        if !call.path.is_ident("macro_rules") {
            self.add_tokens(call.tokens.clone());
        }
    }
}

fn read(directory: &Path, module: &Module, files: &mut BTreeMap<Module, File>) {
    for entry in directory.read_dir().unwrap() {
        let path = entry.unwrap().path();
        let name = path.file_stem().unwrap().to_str().unwrap().to_owned();
        let is_folders_own = ["mod", "lib"].contains(&name.as_str());
        let own = [&module[..], &[name][..usize::from(!is_folders_own)]].concat();
        if path.is_dir() {
            read(&path, &own, files);
        } else if path.extension().is_some_and(|own| own == "rs") {
            let source = std::fs::read_to_string(&path).unwrap();
            let mut file = File::default();
            file.visit_file(&syn::parse_file(&source).unwrap());
            files.insert(own, file);
        }
    }
}

/// The file that defines what `path` names, unless it is in another crate or was imported first.
fn resolve(files: &BTreeMap<Module, File>, from: &Module, path: &[String]) -> Option<Module> {
    let mut module = from.clone();
    for (at, name) in path.iter().enumerate() {
        let child = [&module[..], std::slice::from_ref(name)].concat();
        match name.as_str() {
            "crate" => module.clear(),
            "super" => _ = module.pop(),
            "self" => {}
            _ if files.contains_key(&child) => module = child,
            _ if at == 0 => return None,
            _ => {
                return match files[&module].exports.get(name) {
                    Some(export) => resolve(files, &module, &[export, &path[at + 1..]].concat()),
                    None => Some(module),
                };
            }
        }
    }
    Some(module)
}

/// Which file or folder imports which of its siblings, each with an example.
type Imports = BTreeMap<Module, BTreeMap<Module, String>>;

fn imports() -> Imports {
    let mut files = BTreeMap::new();
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("../src");
    read(&source, &Module::new(), &mut files);
    let mut imports = Imports::new();
    for (from, file) in &files {
        let targets = (file.paths.iter()).filter_map(|path| resolve(&files, from, path));
        for to in targets.filter(|to| to != from) {
            let shared = from.iter().zip(&to).take_while(|(a, b)| a == b).count();
            let sibling = |module: &Module| match module.get(..=shared) {
                Some(sibling) => sibling.to_vec(),
                None => [&module[..], &["mod".into()]].concat(),
            };
            let example = format!("{} -> {}", from.join("/"), to.join("/"));
            (imports.entry(sibling(from)).or_default()).insert(sibling(&to), example);
        }
    }
    imports
}

fn reaches(imports: &Imports, from: &Module, to: &Module) -> bool {
    let (mut pending, mut seen) = (vec![from], BTreeSet::new());
    while let Some(next) = pending.pop() {
        if seen.insert(next) {
            pending.extend(imports.get(next).into_iter().flat_map(BTreeMap::keys));
        }
    }
    seen.contains(to)
}

#[test]
fn no_import_is_part_of_a_circle() {
    let imports = imports();
    assert!(reaches(&imports, &vec!["api".into()], &vec!["pg".into()]));
    let mut circular = Vec::new();
    for (from, targets) in &imports {
        let returning = targets.iter().filter(|(to, _)| reaches(&imports, to, from));
        circular.extend(returning.map(|(_, example)| example));
    }
    assert!(circular.is_empty(), "{circular:#?}");
}

#[test]
fn every_test_is_in_the_manifest() {
    let manifest = include_str!("../Cargo.toml");
    let suite = Path::new(env!("CARGO_MANIFEST_DIR")).join("suite");
    for entry in std::fs::read_dir(suite).unwrap().map(Result::unwrap) {
        let (path, name) = (entry.path(), entry.file_name().into_string().unwrap());
        if path.is_file() || path.join("main.rs").exists() {
            assert!(manifest.contains(&format!("\"suite/{name}")), "{name}");
        }
    }
}

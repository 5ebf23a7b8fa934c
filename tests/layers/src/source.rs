//! Finds the paths, types and `impl` blocks in a Rust source file.

use std::path::Path;
use std::{fs, io};

use proc_macro2::{Delimiter, TokenStream, TokenTree};
use syn::visit::{self, Visit};
use syn::{Item, Type, TypeParamBound};

/// The facts about one file that the layer rules need.
#[derive(Debug, Default)]
pub struct SourceFile {
    pub(crate) name: String,
    /// The file's module, as a path from the crate root.
    pub(crate) module: Vec<String>,
    /// Each path that starts with `crate` or `super`, resolved from the crate root.
    pub(crate) paths: Vec<Vec<String>>,
    /// The types and traits that the file defines.
    pub(crate) types: Vec<String>,
    pub(crate) constants: Vec<String>,
    /// The types that the file has inherent `impl` blocks for.
    pub(crate) implemented_types: Vec<String>,
}

impl SourceFile {
    /// Reads all Rust files under a crate's `src` folder.
    pub fn read_all(src: &Path) -> io::Result<Vec<Self>> {
        let (mut files, mut folders) = (Vec::new(), vec![src.to_owned()]);
        while let Some(folder) = folders.pop() {
            for entry in fs::read_dir(folder)? {
                let path = entry?.path();
                if path.is_dir() {
                    folders.push(path);
                } else if path.extension().is_some_and(|extension| extension == "rs") {
                    let name = path.strip_prefix(src).map_err(io::Error::other)?.to_string_lossy();
                    let file = Self::parse(&name, &fs::read_to_string(&path)?);
                    files.push(file.map_err(io::Error::other)?);
                }
            }
        }
        files.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(files)
    }

    /// Parses `text`, the content of the file at the path `name` under `src`.
    pub fn parse(name: &str, text: &str) -> syn::Result<Self> {
        let segments = name.trim_end_matches(".rs").split(['/', '\\']);
        let module: Vec<_> =
            segments.filter(|segment| !["mod", "lib"].contains(segment)).map(Into::into).collect();
        let mut file = Self { name: name.into(), module: module.clone(), ..Self::default() };
        file.visit_file(&syn::parse_file(text)?);
        file.find_paths(text.parse()?, &module);
        Ok(file)
    }

    /// Scans tokens rather than the syntax tree, so that paths in macro calls are found too.
    fn find_paths(&mut self, stream: TokenStream, module: &[String]) {
        let tokens: Vec<_> = stream.into_iter().collect();
        let mut rest = &tokens[..];
        while let [first, after @ ..] = rest {
            rest = match (first, after) {
                (
                    TokenTree::Ident(word),
                    [TokenTree::Ident(name), TokenTree::Group(body), after @ ..],
                ) if word == "mod" => {
                    self.find_paths(body.stream(), &[module, &[name.to_string()]].concat());
                    after
                }
                (TokenTree::Ident(word), _) if word == "crate" || word == "super" => {
                    self.read_path(rest, module.to_vec())
                }
                (TokenTree::Group(group), _) => {
                    self.find_paths(group.stream(), module);
                    after
                }
                _ => after,
            };
        }
    }

    /// Records the path or `use` tree at the start of `tokens`, and returns the tokens after it.
    fn read_path<'a>(&mut self, tokens: &'a [TokenTree], mut path: Vec<String>) -> &'a [TokenTree] {
        let Some((first, rest)) = tokens.split_first() else { return tokens };
        match first {
            TokenTree::Group(group) if group.delimiter() == Delimiter::Brace => {
                let inner: Vec<_> = group.stream().into_iter().collect();
                for branch in inner.split(|token| is_punct(token, ',')) {
                    self.read_path(branch, path.clone());
                }
                return rest;
            }
            TokenTree::Ident(word) if word == "crate" => path.clear(),
            TokenTree::Ident(word) if word == "super" => drop(path.pop()),
            TokenTree::Ident(word) if word == "self" => {}
            name => path.push(name.to_string()),
        }
        match rest {
            [a, b, rest @ ..] if is_punct(a, ':') && is_punct(b, ':') => self.read_path(rest, path),
            _ => {
                self.paths.push(path);
                rest
            }
        }
    }
}

impl Visit<'_> for SourceFile {
    fn visit_item(&mut self, item: &Item) {
        match item {
            Item::Struct(item) => self.types.push(item.ident.to_string()),
            Item::Enum(item) => self.types.push(item.ident.to_string()),
            Item::Trait(item) => self.types.push(item.ident.to_string()),
            Item::Const(item) => self.constants.push(item.ident.to_string()),
            Item::Impl(item) if item.trait_.is_none() => {
                self.implemented_types.extend(name_of(&item.self_ty))
            }
            _ => {}
        }
        visit::visit_item(self, item);
    }
}

/// The name of a type, or of the trait of a trait object.
fn name_of(self_type: &Type) -> Option<String> {
    let path = match self_type {
        Type::Path(named) => &named.path,
        Type::TraitObject(object) => object.bounds.iter().find_map(|bound| match bound {
            TypeParamBound::Trait(bound) => Some(&bound.path),
            _ => None,
        })?,
        _ => return None,
    };
    Some(path.segments.last()?.ident.to_string())
}

fn is_punct(token: &TokenTree, expected: char) -> bool {
    matches!(token, TokenTree::Punct(punct) if punct.as_char() == expected)
}

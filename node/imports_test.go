package node_test

import (
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"io/fs"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"
	"testing"

	"meshnode/internal/testenv"
)

// layers go from the bottom up. Each entry is a folder with all below it that
// has no entry of its own, and imports only itself and earlier layers.
var layers = [][]string{
	{"erasure", "node/reading", "node/report", "node/internal/stripe", "internal/codec", "internal/scratch", "internal/helptext", "internal/textfile", "internal/testenv", "docker"},
	{"topology", "internal/ident", "internal/kv", "internal/hostname", "internal/household"},
	{"mesh", "internal/segment", "node/internal/span"},
	{"node/internal/roster", "internal/output"},
	{"node/internal/policy", "node/internal/wire", "internal/input", "internal/wording"},
	{"node/internal/store", "node/internal/effect", "internal/api"},
	{"node/internal/meters"},
	{"node/internal/source", "node/internal/holder", "node/internal/collect"},
	{"node/internal/hub"},
	{"node/internal/driver"},
	{"node"},
	{"testnet"},
	{"cmd", "packaging", "internal/release"},
}

func within(dir string, folders ...string) bool {
	return slices.ContainsFunc(folders, func(folder string) bool { return strings.HasPrefix(dir+"/", folder+"/") })
}

func layerOf(dir string) (entry string, layer int) {
	for i, folders := range layers {
		for _, folder := range folders {
			if within(dir, folder) && len(folder) > len(entry) {
				entry, layer = folder, i
			}
		}
	}
	return entry, layer
}

// eachFile visits the module's source, without tests.
func eachFile(t *testing.T, mode parser.Mode, under string, visit func(name string, file *ast.File)) {
	tree, visited := os.DirFS(testenv.Root()), 0
	must(t, fs.WalkDir(tree, under, func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && (name == "bench" || entry.Name() == "testdata" || entry.Name() == ".git"):
			return fs.SkipDir
		case path.Ext(name) != ".go" || strings.HasSuffix(name, "_test.go"):
			return nil
		}
		text, err := fs.ReadFile(tree, name)
		if err != nil {
			return err
		}
		file, err := parser.ParseFile(token.NewFileSet(), name, text, mode|parser.SkipObjectResolution)
		visited++
		if err == nil {
			visit(name, file)
		}
		return err
	}))
	if visited == 0 {
		t.Fatalf("%s has no source", under)
	}
}

func importsOf(file *ast.File) (paths []string) {
	for _, spec := range file.Imports {
		imported, _ := strconv.Unquote(spec.Path.Value)
		paths = append(paths, imported)
	}
	return paths
}

func TestImportsPointDown(t *testing.T) {
	eachFile(t, parser.ImportsOnly, ".", func(name string, file *ast.File) {
		entry, layer := layerOf(path.Dir(name))
		if entry == "" {
			t.Errorf("%s is in no layer", name)
		}
		for _, imported := range importsOf(file) {
			dir, ours := strings.CutPrefix(imported, "meshnode/")
			if theirs, below := layerOf(dir); ours && theirs != entry && below >= layer {
				t.Errorf("%s imports %s, which is not below it", name, dir)
			}
			// The core knows nothing of the network, nor of what readings come from or go to.
			if within(name, "node/internal") && ours && within(dir, "mesh", "internal/input", "internal/output", "internal/api", "internal/wording") {
				t.Errorf("%s imports %s", name, dir)
			}
		}
	})
}

func TestStateMachinesHaveNoGoroutineClockOrRandomness(t *testing.T) {
	banned := map[string][]string{
		"time":    {"Now", "Since", "Until", "Sleep", "After", "AfterFunc", "Tick", "NewTicker", "NewTimer"},
		"context": {"WithTimeout", "WithTimeoutCause", "WithDeadline", "WithDeadlineCause", "AfterFunc"},
	}
	for _, role := range []string{"policy", "source", "holder", "hub", "effect"} {
		eachFile(t, 0, "node/internal/"+role, func(name string, file *ast.File) {
			for _, imported := range importsOf(file) {
				if within(imported, "math/rand", "crypto/rand", "hash/maphash", "sync", "golang.org/x/sync", "os", "net") {
					t.Errorf("%s imports %s", name, imported)
				}
			}
			for n := range ast.Preorder(file) {
				switch n := n.(type) {
				case *ast.GoStmt:
					t.Errorf("%s starts a goroutine", name)
				case *ast.SelectorExpr:
					if from, ok := n.X.(*ast.Ident); ok && slices.Contains(banned[from.Name], n.Sel.Name) {
						t.Errorf("%s uses %s.%s", name, from.Name, n.Sel.Name)
					}
				}
			}
		})
	}
}

// go doc shows neither the fields and methods of such a type, nor the value of such a constant.
func TestPublicNamesDoNotStandForInternalOnes(t *testing.T) {
	eachFile(t, 0, ".", func(name string, file *ast.File) {
		if slices.Contains(strings.Split(name, "/"), "internal") || file.Name.Name == "main" {
			return
		}
		check := func(public *ast.Ident, meaning ast.Expr) {
			selector, ok := meaning.(*ast.SelectorExpr)
			if !ok || !public.IsExported() {
				return
			}
			for _, imported := range importsOf(file) {
				if strings.Contains(imported, "/internal/") && path.Base(imported) == types.ExprString(selector.X) {
					t.Errorf("%s: %s stands for %s", name, public, types.ExprString(selector))
				}
			}
		}
		for n := range ast.Preorder(file) {
			switch n := n.(type) {
			case *ast.TypeSpec:
				check(n.Name, n.Type)
			case *ast.GenDecl:
				for _, spec := range n.Specs {
					if constant, ok := spec.(*ast.ValueSpec); ok && n.Tok == token.CONST {
						for i, value := range constant.Values {
							check(constant.Names[i], value)
						}
					}
				}
			}
		}
	})
}

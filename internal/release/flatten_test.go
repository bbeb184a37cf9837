package release

import (
	"fmt"
	"go/constant"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"regexp"
	"strings"
	"testing"
)

// flattener restates a module's public packages as one package of declarations.
//
// apidiff takes a type that has moved to another package for a different one,
// and does not look inside it. Here every type of the module that a caller can
// reach is local and unexported, and the public names are aliases, so apidiff
// pairs the types by where they are used and compares their fields and methods.
type flattener struct {
	text     strings.Builder
	own      map[string]*types.Package // by the prefix of their flattened types
	imports  map[string]string
	declared map[string]bool
}

var (
	notWord = regexp.MustCompile(`\W`)
	// The compiler's own names for unnamed results are not Go.
	madeUpName = regexp.MustCompile(`#\w+`)
	ownType    = regexp.MustCompile(`\b(own_\w+)\.(\w+)`)
)

func flatten(t *testing.T, tree string) string {
	t.Helper()
	listed, err := run(tree, "go", "list", "-f", `{{if and .GoFiles (ne .Name "main")}}{{.ImportPath}}{{end}}`, "./...")
	check(t, err)
	var public []string
	for path := range strings.FieldsSeq(listed) {
		if !strings.Contains(path+"/", "/internal/") {
			public = append(public, path)
		}
	}
	listed, err = run(tree, "go", append([]string{"list", "-export", "-deps", "-f", "{{.ImportPath}} {{.Export}}"}, public...)...)
	check(t, err)
	exports := map[string]string{}
	for line := range strings.Lines(listed) {
		path, file, _ := strings.Cut(strings.TrimSpace(line), " ")
		exports[path] = file
	}
	load := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(exports[path]) })

	f := &flattener{own: map[string]*types.Package{}, imports: map[string]string{}, declared: map[string]bool{}}
	for _, path := range public {
		p, err := load.Import(path)
		check(t, err)
		for _, name := range p.Scope().Names() {
			if token.IsExported(name) {
				f.export("M"+notWord.ReplaceAllString(path[1:], "_")+"_"+name, p.Scope().Lookup(name))
			}
		}
	}
	head := "package api\n"
	for name, path := range f.imports {
		head += fmt.Sprintf("import %s %q\n", name, path)
	}
	return head + f.text.String()
}

func (f *flattener) declare(format string, args ...any) { fmt.Fprintf(&f.text, format+"\n", args...) }

func (f *flattener) export(name string, object types.Object) {
	switch object := object.(type) {
	case *types.Const:
		kind, value := f.spell(object.Type()), object.Val().ExactString()
		if strings.HasPrefix(kind, "untyped") {
			kind = ""
		}
		if object.Val().Kind() == constant.Float {
			value = "1.0*" + value // it may be a fraction
		}
		f.declare("const %s %s = %s", name, kind, value)
	case *types.Var:
		f.declare("var %s %s", name, f.spell(object.Type()))
	case *types.Func:
		f.declare("func %s%s { panic(0) }", name, f.signature(object))
	case *types.TypeName:
		f.declare("type %s = %s", name, f.spell(object.Type()))
	}
}

func (f *flattener) signature(fn *types.Func) string {
	return strings.TrimPrefix(f.spell(fn.Type()), "func")
}

// spell writes a type in the flat package's terms, and declares those that it mentions.
func (f *flattener) spell(kind types.Type) string {
	text := types.TypeString(kind, func(p *types.Package) string {
		name := notWord.ReplaceAllString(p.Path(), "_")
		if strings.HasPrefix(p.Path()+"/", "meshnode/") {
			f.own["own_"+name] = p
			return "own_" + name
		}
		f.imports["other_"+name] = p.Path()
		return "other_" + name
	})
	return ownType.ReplaceAllStringFunc(madeUpName.ReplaceAllString(text, "_"), func(qualified string) string {
		prefix, name, _ := strings.Cut(qualified, ".")
		flat := prefix + "_" + name
		if !f.declared[flat] {
			f.declared[flat] = true
			f.define(flat, f.own[prefix].Scope().Lookup(name).Type())
		}
		return flat
	})
}

func (f *flattener) define(name string, kind types.Type) {
	if alias, ok := kind.(*types.Alias); ok {
		f.declare("type %s = %s", name, f.spell(alias.Rhs()))
		return
	}
	var members []string
	switch under := kind.Underlying().(type) {
	case *types.Interface:
		for method := range under.Methods() {
			if method.Exported() {
				members = append(members, method.Name()+f.signature(method))
			} else {
				members = append(members, method.Name()+"()")
			}
		}
		f.declare("type %s interface { %s }", name, strings.Join(members, "; "))
		return
	case *types.Struct:
		if members = f.fields(under, map[string]bool{}); !types.Comparable(kind) {
			members = append(members, "_ func()")
		}
		f.declare("type %s struct { %s }", name, strings.Join(members, "; "))
	default:
		f.declare("type %s %s", name, f.spell(under))
	}
	onValue := types.NewMethodSet(kind)
	for selection := range types.NewMethodSet(types.NewPointer(kind)).Methods() {
		if method := selection.Obj().(*types.Func); method.Exported() {
			receiver := name
			if onValue.Lookup(method.Pkg(), method.Name()) == nil {
				receiver = "*" + name
			}
			f.declare("func (%s) %s%s { panic(0) }", receiver, method.Name(), f.signature(method))
		}
	}
}

// fields lists those that a caller can select, promoted ones included.
func (f *flattener) fields(s *types.Struct, seen map[string]bool) (list []string) {
	var embedded []*types.Struct
	for field := range s.Fields() {
		if seen[field.Name()] {
			continue
		}
		if seen[field.Name()] = true; field.Exported() {
			list = append(list, field.Name()+" "+f.spell(field.Type()))
		}
		kind := field.Type()
		if pointer, ok := kind.(*types.Pointer); ok {
			kind = pointer.Elem()
		}
		if inner, ok := kind.Underlying().(*types.Struct); ok && field.Embedded() {
			embedded = append(embedded, inner)
		}
	}
	for _, inner := range embedded {
		list = append(list, f.fields(inner, seen)...)
	}
	return list
}

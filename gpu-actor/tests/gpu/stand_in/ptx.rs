//! Translates PTX kernels to C. It knows just the instructions that our kernels use, and panics on any other.

/// C with a function for each kernel, which runs one thread, and the lists `stand_in_kernels` and `stand_in_modules`.
pub(super) fn to_c(modules: &[&str]) -> String {
    let (mut functions, mut kernels) = (String::new(), String::new());
    for (module, ptx) in modules.iter().enumerate() {
        for entry in ptx.split(".visible .entry ").skip(1) {
            let (name, rest) = entry.split_once('(').unwrap();
            functions += &format!("static void {name}(THREAD) {{\n{}}}\n", body(rest));
            kernels += &format!("{{{name:?}, &stand_in_modules[{module}], {name}}}, ");
        }
    }
    let texts: String = modules.iter().map(|ptx| format!("{ptx:?}, ")).collect();
    format!(
        "#include \"kernel.h\"\n{functions}
        const char *const stand_in_modules[] = {{{texts} 0}};
        const struct kernel stand_in_kernels[] = {{{kernels} {{0}}}};\n"
    )
}

fn body(ptx: &str) -> String {
    let lines = ptx.lines().map(|line| line.split("//").next().unwrap().trim()).filter(|line| !line.is_empty());
    let (mut body, mut parameters) = (String::new(), 0);
    for line in lines {
        let words: Vec<&str> = line.split([' ', '\t', ',', ';', '{', '}']).filter(|word| !word.is_empty()).collect();
        body += &match words[..] {
            [] | [".pragma" | ")", ..] => continue,
            [".maxntid", most, "1", "1"] => format!("if (ntid_x > {most}) __builtin_trap();"),
            [".param", ".u32" | ".u64", parameter] => {
                parameters += 1;
                format!("void *{parameter} = parameters[{}];", parameters - 1)
            }
            [".reg", kind, registers] => {
                let (prefix, count) = registers.trim_matches(['%', '>']).split_once('<').unwrap();
                let names: Vec<_> = (0..count.parse().unwrap()).map(|index: u32| format!("{prefix}{index}")).collect();
                format!("{} {};", if kind == ".b64" { "u64" } else { "u32" }, names.join(","))
            }
            [label] if label.ends_with(':') => format!("{};", operand(label)),
            [guard, ref rest @ ..] if guard.starts_with('@') => {
                format!("if ({}) {};", operand(&guard[1..]), instruction(rest))
            }
            _ => format!("{};", instruction(&words)),
        };
        body.push('\n');
    }
    body
}

/// A register, number, label or address as a C expression.
fn operand(word: &str) -> String {
    word.replace(['%', '$'], "").replace('.', "_").replace('[', "(").replace(']', ")")
}

fn instruction(words: &[&str]) -> String {
    let operands: Vec<String> = words[1..].iter().map(|word| operand(word)).collect();
    let operands: Vec<&str> = operands.iter().map(String::as_str).collect();
    let parts: Vec<&str> = words[0].split('.').collect();
    // Every register is unsigned, so an instruction whose result depends on the sign must match by its whole name.
    let int = if words[0].ends_with("64") { "u64" } else { "u32" };
    let global = |address| format!("*({int} *)aligned({address}, sizeof({int}))");
    let binary = |operator| format!("{} = ({int}){} {operator} ({int}){}", operands[0], operands[1], operands[2]);
    match (&parts[..], &operands[..]) {
        (["ret"], []) => "return".to_owned(),
        (["bra"] | ["bra", "uni"], [label]) => format!("goto {label}"),
        (["mov", _] | ["cvta", "to", "global", _] | ["cvt", "u32" | "u64", "u32" | "u64"], [to, from]) => {
            format!("{to} = ({int}){from}")
        }
        (["ld", "param", _], [to, address]) => format!("{to} = *({int} *){address}"),
        (["ld", "global", "u32" | "u64"], [to, address]) => format!("{to} = {}", global(address)),
        (["ld", "global", "nc", "v4", "u32"], [x, y, z, w, address]) => {
            format!(
                "{{ u32 *four = aligned({address}, 16); {x} = four[0], {y} = four[1], {z} = four[2], {w} = four[3]; }}"
            )
        }
        (["st", "global", "u32" | "u64"], [address, from]) => format!("{} = {from}", global(address)),
        (["atom", "global", "add", _], [to, address, step]) => {
            format!("{to} = ({} += {step}) - {step}", global(address))
        }
        (["not", "b32" | "b64"], [to, from]) => format!("{to} = ~{from}"),
        (["not", "pred"], [to, from]) => format!("{to} = !{from}"),
        (["add", "s32" | "s64"], _) => binary("+"),
        (["sub", "s32" | "s64"], _) => binary("-"),
        (["mul", "lo", _], _) => binary("*"),
        (["mad", "lo", "s32"], [to, a, b, c]) => format!("{to} = (u32){a} * (u32){b} + (u32){c}"),
        (["dp4a", "s32", "s32"], [to, a, b, sum]) => format!("{to} = dp4a({a}, {b}, {sum})"),
        (["div", "u32"], _) => binary("/"),
        (["and", _], _) => binary("&"),
        (["or", _], _) => binary("|"),
        (["xor", _], _) => binary("^"),
        (["shl", _], _) => binary("<<"),
        (["shr", "u32" | "u64"], _) => binary(">>"),
        (["setp", "eq", "s32" | "b32"], _) => binary("=="),
        (["setp", "ne", "s32"], _) => binary("!="),
        (["setp", "lt", "u32" | "u64"], _) => binary("<"),
        (["setp", "ge", "u32" | "u64"], _) => binary(">="),
        (["mul", "wide", "u32"], [to, a, b]) => format!("{to} = (u64)(u32){a} * (u32){b}"),
        (["shf", "l", "wrap", "b32"], [to, low, high, bits]) => {
            format!("{to} = {high} << ({bits} & 31) | {low} >> 1 >> (31 - ({bits} & 31))")
        }
        (["bfe", "u32"], [to, from, at, bits]) => format!("{to} = {from} >> {at} & ((1ull << {bits}) - 1)"),
        (["bfi", "b64"], [to, field, base, at, bits]) => {
            let mask = format!("(((1ull << {bits}) - 1) << {at})");
            format!("{to} = ({base} & ~{mask}) | ({field} << {at} & {mask})")
        }
        _ => panic!("the stand-in driver does not know this instruction: {words:?}"),
    }
}

//! Translates one PTX kernel to C. It knows just the instructions that our kernels use, and panics on any other.

/// C that defines `stand_in_kernel`, which runs one thread, with the kernel's name and text beside it.
pub(super) fn to_c(ptx: &str) -> String {
    let lines = ptx.lines().map(|line| line.split("//").next().unwrap().trim()).filter(|line| !line.is_empty());
    let (mut name, mut body, mut parameters) = ("", String::new(), 0);
    for line in lines {
        let words: Vec<&str> = line.split([' ', '\t', ',', ';', '(']).filter(|word| !word.is_empty()).collect();
        body += &match words[..] {
            [".version" | ".target" | ".address_size" | ".pragma" | ")" | "{" | "}", ..] => continue,
            [".visible", ".entry", entry] => {
                name = entry;
                continue;
            }
            [".param", ".u64", parameter] => {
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
    format!(
        "typedef unsigned int u32; typedef unsigned long long u64;
        void *stand_in_memory(u64 address, u64 size);
        const char stand_in_name[] = {name:?}, stand_in_ptx[] = {ptx:?};
        void stand_in_kernel(void **parameters, u32 nctaid_x, u32 ctaid_x, u32 ntid_x, u32 tid_x) {{\n{body}}}\n"
    )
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
    let global = |address| format!("*({int} *)stand_in_memory({address}, sizeof({int}))");
    let binary = |operator| format!("{} = ({int}){} {operator} ({int}){}", operands[0], operands[1], operands[2]);
    match (&parts[..], &operands[..]) {
        (["ret"], []) => "return".to_owned(),
        (["bra"] | ["bra", "uni"], [label]) => format!("goto {label}"),
        (["mov", _] | ["cvta", "to", "global", _] | ["cvt", "u32" | "u64", "u32" | "u64"], [to, from]) => {
            format!("{to} = ({int}){from}")
        }
        (["ld", "param", _], [to, address]) => format!("{to} = *({int} *){address}"),
        (["ld", "global", "u32" | "u64"], [to, address]) => format!("{to} = {}", global(address)),
        (["st", "global", "u32" | "u64"], [address, from]) => format!("{} = {from}", global(address)),
        (["atom", "global", "add", _], [to, address, step]) => {
            format!("{to} = ({} += {step}) - {step}", global(address))
        }
        (["not", "b32" | "b64"], [to, from]) => format!("{to} = ~{from}"),
        (["add", "s32" | "s64"], _) => binary("+"),
        (["sub", "s32" | "s64"], _) => binary("-"),
        (["mul", "lo", _], _) => binary("*"),
        (["and", _], _) => binary("&"),
        (["or", _], _) => binary("|"),
        (["xor", _], _) => binary("^"),
        (["shl", _], _) => binary("<<"),
        (["shr", "u32" | "u64"], _) => binary(">>"),
        (["setp", "lt", "u32" | "u64"], _) => binary("<"),
        (["setp", "ge", "u32" | "u64"], _) => binary(">="),
        (["mul", "wide", "u32"], [to, a, b]) => format!("{to} = (u64)(u32){a} * (u32){b}"),
        (["shf", "l", "wrap", "b32"], [to, low, high, bits]) => {
            format!("{to} = {high} << ({bits} & 31) | {low} >> 1 >> (31 - ({bits} & 31))")
        }
        (["bfi", "b64"], [to, field, base, at, bits]) => {
            let mask = format!("(((1ull << {bits}) - 1) << {at})");
            format!("{to} = ({base} & ~{mask}) | ({field} << {at} & {mask})")
        }
        _ => panic!("the stand-in driver does not know this instruction: {words:?}"),
    }
}

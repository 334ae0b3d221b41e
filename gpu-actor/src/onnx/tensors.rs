//! Between `.npy` files and the runtime's tensors.

use std::fs::File;
use std::io::{self, BufReader, Read};
use std::path::Path;

use ort::memory::Allocator;
use ort::value::{DynTensor, DynTensorValueType, DynValue, Outlet, Tensor, TensorElementType as Element, ValueType};

use super::npy::Header;
use super::{Failure, Fault};

/// Each element type of fixed size that both have, with NumPy's letter, size and name for it.
const DTYPES: [(Element, char, usize, &str); 14] = [
    (Element::Bool, 'b', 1, "bool"),
    (Element::Int8, 'i', 1, "int8"),
    (Element::Int16, 'i', 2, "int16"),
    (Element::Int32, 'i', 4, "int32"),
    (Element::Int64, 'i', 8, "int64"),
    (Element::Uint8, 'u', 1, "uint8"),
    (Element::Uint16, 'u', 2, "uint16"),
    (Element::Uint32, 'u', 4, "uint32"),
    (Element::Uint64, 'u', 8, "uint64"),
    (Element::Float16, 'f', 2, "float16"),
    (Element::Float32, 'f', 4, "float32"),
    (Element::Float64, 'f', 8, "float64"),
    (Element::Complex64, 'c', 8, "complex64"),
    (Element::Complex128, 'c', 16, "complex128"),
];
const TEXT: &str = "str";

fn name_of(element: Element) -> Option<&'static str> {
    DTYPES.iter().find(|dtype| dtype.0 == element).map(|dtype| dtype.3).or((element == Element::String).then_some(TEXT))
}

fn element_of(header: &Header) -> Option<Element> {
    let fixed = DTYPES.iter().find(|dtype| (dtype.1, dtype.2) == (header.kind, header.element_bytes));
    fixed.map(|dtype| dtype.0).or(matches!(header.kind, 'S' | 'U').then_some(Element::String))
}

/// Such as `int64 [1, 12]`.
fn describe(header: &Header) -> String {
    let code = format!("{}{}", header.kind, header.element_bytes);
    format!("{} {:?}", element_of(header).and_then(name_of).unwrap_or(&code), header.shape)
}

/// Such as `int64 [batch, 12]`; `None` if no `.npy` file can hold it.
fn describe_type(kind: &ValueType) -> Option<String> {
    let ValueType::Tensor { ty, shape, dimension_symbols } = kind else { return None };
    let sizes = shape.iter().zip(dimension_symbols.iter()).map(|(size, symbol)| match symbol.as_str() {
        _ if *size >= 0 => size.to_string(),
        "" => "any".to_owned(),
        symbol => symbol.to_owned(),
    });
    let sizes: Vec<_> = sizes.collect();
    let dtype = name_of(*ty)?;
    // The runtime does not tell a scalar from a tensor of any shape.
    Some(if sizes.is_empty() { dtype.to_owned() } else { format!("{dtype} [{}]", sizes.join(", ")) })
}

fn not_an_array(what: &str, kind: &ValueType) -> Fault {
    Failure::BadJob.because(format!(
        "{what} is a {kind}, which a .npy file cannot hold; export the model with plain tensors of NumPy's dtypes at \
         both ends (for scikit-learn, with zipmap=False)"
    ))
}

pub(super) fn wanted(input: &str, kind: &ValueType) -> Result<String, Fault> {
    describe_type(kind).ok_or_else(|| not_an_array(&format!("input {input}"), kind))
}

pub(super) fn check_output(output: &Outlet) -> Result<(), Fault> {
    let described = describe_type(output.dtype());
    described.map(drop).ok_or_else(|| not_an_array(&format!("output {}", output.name()), output.dtype()))
}

pub(super) fn read(input: &str, kind: &ValueType, path: &str) -> Result<DynValue, Fault> {
    let wanted = wanted(input, kind)?;
    let doing = format!("input {input} cannot be read from {path}");
    let unreadable = |error: io::Error| Failure::BadJob.because(format!("{doing}: {error}"));
    let mut file = BufReader::new(File::open(path).map_err(unreadable)?);
    let file_bytes = file.get_ref().metadata().map_err(unreadable)?.len();
    let header = Header::read(&mut file, file_bytes).map_err(unreadable)?;

    let fits = |shape: &[i64]| {
        let sizes_agree = shape.iter().zip(&header.shape).all(|(&wanted, &given)| wanted < 0 || wanted == given as i64);
        shape.is_empty() || (shape.len() == header.shape.len() && sizes_agree)
    };
    let element = element_of(&header).filter(|&element| kind.tensor_type() == Some(element));
    let Some(element) = element.filter(|_| kind.tensor_shape().is_some_and(|shape| fits(shape))) else {
        return Err(
            Failure::BadJob.because(format!("input {input} must be {wanted}, but {path} is {}", describe(&header)))
        );
    };
    if element == Element::String {
        let texts = read_texts(&header, &mut file).map_err(unreadable)?;
        let tensor = Tensor::from_string_array((header.shape, &texts[..]));
        return Ok(tensor.map_err(|error| Fault::of_runtime(&doing, error))?.into_dyn());
    }
    let tensor = DynTensor::new(&Allocator::default(), element, header.shape.clone());
    let mut tensor = tensor.map_err(|error| Fault::of_runtime(&doing, error))?;
    header.read_data(&mut file, bytes_mut(&mut tensor)).map_err(unreadable)?;
    Ok(tensor.into_dyn())
}

/// NumPy pads each text with zeros to the length of the longest, in UTF-32 or in bytes.
fn read_texts(header: &Header, file: &mut impl Read) -> io::Result<Vec<String>> {
    let mut data = vec![0; header.data_bytes().unwrap_or_default()];
    header.read_data(file, &mut data)?;
    let decode = |element: &[u8]| -> Option<String> {
        let padded: String = match header.kind {
            'U' => element
                .as_chunks()
                .0
                .iter()
                .map(|&word| char::from_u32(u32::from_ne_bytes(word)))
                .collect::<Option<_>>()?,
            _ => str::from_utf8(element).ok()?.to_owned(),
        };
        Some(padded.trim_end_matches('\0').to_owned())
    };
    let texts = data.chunks_exact(header.element_bytes).map(decode).collect::<Option<_>>();
    texts.ok_or_else(|| io::Error::other("it holds text that is not Unicode"))
}

/// Returns the dtype and shape that it wrote.
pub(super) fn write(value: DynValue, path: &Path) -> io::Result<String> {
    let tensor = value.downcast::<DynTensorValueType>().map_err(io::Error::other)?;
    let shape = tensor.shape().iter().map(|&size| size as usize).collect();
    let mut file = File::create(path)?;
    if let Some(&(_, kind, element_bytes, _)) = DTYPES.iter().find(|dtype| dtype.0 == *tensor.data_type()) {
        let header = Header::new(kind, element_bytes, shape);
        return header.write(&mut file, bytes(&tensor)).map(|()| describe(&header));
    }
    let (_, texts) = tensor.try_extract_strings().map_err(io::Error::other)?;
    let width = texts.iter().map(|text| text.chars().count()).max().unwrap_or_default().max(1);
    let letters = texts.iter().flat_map(|text| text.chars().chain(std::iter::repeat('\0')).take(width));
    let data: Vec<u8> = letters.flat_map(|letter| u32::from(letter).to_ne_bytes()).collect();
    let header = Header::new('U', 4 * width, shape);
    header.write(&mut file, &data).map(|()| describe(&header))
}

/// `None` for an empty tensor, whose pointer may be null.
fn size_in_memory(tensor: &DynTensor) -> Option<usize> {
    assert!(tensor.memory_info().is_cpu_accessible(), "inputs and outputs are not bound to a device");
    tensor.size().filter(|&size| size > 0)
}

#[expect(unsafe_code, reason = "ort has slices only of typed elements, and Rust has no float16")]
fn bytes(tensor: &DynTensor) -> &[u8] {
    // SAFETY: the tensor owns that many initialised bytes of this process's memory, and stays borrowed.
    size_in_memory(tensor).map_or(&[], |size| unsafe { std::slice::from_raw_parts(tensor.data_ptr().cast(), size) })
}

#[expect(unsafe_code, reason = "as for `bytes`")]
fn bytes_mut(tensor: &mut DynTensor) -> &mut [u8] {
    let Some(size) = size_in_memory(tensor) else { return &mut [] };
    // SAFETY: as for `bytes`, and the borrow is exclusive.
    unsafe { std::slice::from_raw_parts_mut(tensor.data_ptr_mut().cast(), size) }
}
